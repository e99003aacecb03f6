"""`tracer encode`: one input to two marked ladders."""
