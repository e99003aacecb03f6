"""How pirates mix their copies, and how detectors read them."""
