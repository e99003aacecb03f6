"""Warning of a lasting problem again and again, without flooding the log."""

import time
from collections.abc import Callable

_AGAIN_SECONDS = 30.0


class Warner:
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._said: dict[str, float] = {}

    def __call__(self, message: str, subject: str | None = None) -> None:
        """Messages with one `subject` count as the same, whatever their figures."""
        now = time.monotonic()
        self._said = {each: said for each, said in self._said.copy().items() if now - said < _AGAIN_SECONDS}
        if (subject or message) not in self._said:
            self._said[subject or message] = now
            self._say(f"warning: {message}")
