"""From a packager's A and B output to what an edge needs. core/ makes the decisions, and follower.py does the I/O."""
