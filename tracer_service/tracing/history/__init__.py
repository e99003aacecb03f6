"""A feed's history: its scored segments, and the milestones between them. See docs/background/architecture.md."""
