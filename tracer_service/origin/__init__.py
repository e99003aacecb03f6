"""Turning a packager's variants into the folder that an edge serves. core/ decides, and follower.py does I/O."""
