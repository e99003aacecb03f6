"""Repeating the warning about a lasting problem at intervals, so that it does not flood the log."""

import time
from collections.abc import Callable

_AGAIN_SECONDS = 30.0


class Warner:
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._said: dict[str, float] = {}

    def __call__(self, message: str, subject: str | None = None) -> None:
        """Print a warning unless it was printed recently.

        Messages with the same `subject` count as the same warning.
        """
        now = time.monotonic()
        self._said = {each: said for each, said in self._said.copy().items() if now - said < _AGAIN_SECONDS}
        if (subject or message) not in self._said:
            self._said[subject or message] = now
            self._say(f"warning: {message}")
