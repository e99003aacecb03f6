"""The stages that a detection passes through, from the broker to a disconnect."""
