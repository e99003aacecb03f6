"""From a packager's A and B folders to what an edge needs. follower.py has the rules."""
