"""`tracer watch`: a pirate's address to detections."""
