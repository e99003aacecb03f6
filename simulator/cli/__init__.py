"""The `tracer-sim` command."""
