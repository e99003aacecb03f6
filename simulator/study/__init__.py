"""Matches in process, and the study that is made of them."""
