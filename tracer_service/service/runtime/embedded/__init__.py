"""Embedded mode: the bundled store and broker, and their data folder."""
