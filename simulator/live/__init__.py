"""Matches against a running service."""
