"""Pirates' addresses, the watchers that read them, and the watchers' reports."""
