"""A feed's history: its scored segments, and the milestones between them, such as a finding or a cut-off."""
