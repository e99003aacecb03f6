"""Planning an event before it starts."""
