"""Warning of a lasting problem when it begins, and not at every check."""

import logging
import math
import threading
from collections.abc import Callable
from typing import Any

# How often a program repeats a warning about a problem whose end it cannot see.
REPEAT_SECONDS = 30.0


class Troubles:
    def __init__(
        self,
        log: logging.LoggerAdapter[Any],
        clock: Callable[[], float],
        repeat_seconds: float = math.inf,
        most: float = math.inf,
    ) -> None:
        """A warning is held back until `end` is called for its subject, or until `repeat_seconds` have passed.

        While `most` subjects are being held back, there is no warning about further ones.
        """
        self._log, self._clock, self._repeat_seconds, self._most = log, clock, repeat_seconds, most
        self._lock = threading.Lock()
        self._since: dict[str, float] = {}
        self._warned: dict[str, float] = {}

    def lasted(self, subject: str) -> float:
        """Record that the problem exists now, and return how many seconds it has lasted."""
        now = self._clock()
        return now - self._since.setdefault(subject, now)

    def warn(self, text: str, subject: str | None = None, after: float = 0, **fields: Any) -> None:
        """Warn once the problem has lasted `after` seconds. Without a `subject`, each text is a problem of its own."""
        if after and self.lasted(subject or text) < after:
            return
        with self._lock:
            now = self._clock()
            self._warned = {each: at for each, at in self._warned.items() if now - at < self._repeat_seconds}
            if (subject or text) in self._warned or len(self._warned) >= self._most:
                return
            self._warned[subject or text] = now
        # A message with a traceback is about a bug.
        self._log.log(logging.ERROR if fields.get("exc_info") else logging.WARNING, text, **fields)

    def end(self, subject: str, text: str = "") -> None:
        """Record that the problem is over. Log `text` only if there was a warning about it."""
        with self._lock:
            self._since.pop(subject, None)
            was_warned = self._warned.pop(subject, None) is not None
        if was_warned and text:
            self._log.info(text)
