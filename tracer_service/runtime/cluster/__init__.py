"""Which replica does what."""
