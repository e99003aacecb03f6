"""Reaching Redis, whatever its topology, and checking its settings."""
