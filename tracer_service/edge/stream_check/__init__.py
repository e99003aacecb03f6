"""Checking from outside that an edge gives each viewer their own variants."""
