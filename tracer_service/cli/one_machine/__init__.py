"""The command that runs everything on one machine."""
