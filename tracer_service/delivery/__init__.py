"""Delivering the stream and its revocations: the origin, the edge, tokens, and the destinations of notices."""
