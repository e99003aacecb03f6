"""The destinations to which notices are sent over HTTP."""
