"""The commands that set up events and users."""
