"""Everything that the service keeps in Redis.

A timeout does not say whether a command ran, so every write here is safe to repeat.
"""
