"""Pirates' addresses, the watchers that read them, and what those report."""
