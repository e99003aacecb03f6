"""The commands that read pirates' streams."""
