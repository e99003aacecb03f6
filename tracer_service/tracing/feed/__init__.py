"""One feed's state machine, the log that it reads and the record that it writes.

See docs/background/architecture.md.
"""
