"""`tracer encode`: one input to a marked ladder for each variant."""
