"""Benchmarks of `tracer encode` and `tracer watch`, on real footage."""
