"""A detection's way from the broker to a disconnect."""
