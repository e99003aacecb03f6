"""The commands that review the results."""
