"""`tracer serve`: the service that scores users, and its API and console."""
