"""Turning a packager's A and B output into the folder that an edge serves. core/ decides, and follower.py does I/O."""
