"""The mathematics: the code, scores, boundaries and each feed's state machine.

Nothing here does I/O or reads a clock.
"""
