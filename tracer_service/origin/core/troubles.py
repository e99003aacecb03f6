"""Printing a warning once when a problem begins, rather than at every check."""

from collections.abc import Callable


class Troubles:
    def __init__(self, say: Callable[[str], None]) -> None:
        self.say = say
        self._since: dict[str, float] = {}
        self._said: set[str] = set()

    def lasted(self, subject: str, now: float) -> float:
        """Record that the problem exists now, and return how many seconds it has lasted."""
        return now - self._since.setdefault(subject, now)

    def warn(self, subject: str, text: str, now: float, after: float = 0) -> None:
        if self.lasted(subject, now) >= after and subject not in self._said:
            self._said.add(subject)
            self.say(f"warning: {text}")

    def end(self, subject: str, text: str = "") -> None:
        """Record that the problem is over. Print `text` only if a warning about it was printed."""
        self._since.pop(subject, None)
        if subject in self._said and text:
            self.say(text)
        self._said.discard(subject)
