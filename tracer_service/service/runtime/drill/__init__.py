"""Drills: proving with a test account that a pirate would be caught."""
