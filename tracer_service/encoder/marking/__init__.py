"""`tracer mark`: one input to a marked transport stream for each variant, for encoders that are not ours."""
