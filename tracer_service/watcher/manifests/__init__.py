"""Reading a pirate's manifests as players do: an odd value costs only itself, and every choice is kept.

The origin has its own readers in `media.manifests`, which refuse whatever it could not publish correctly.
"""
