"""The people who run the service, and the log of what they do."""
