"""Matches that run in process, and the Monte Carlo study that is built on them."""
