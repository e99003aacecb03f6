"""The mathematics: code, scores, boundaries and the per-feed state machine. No I/O, no clock."""
