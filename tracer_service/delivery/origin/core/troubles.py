"""Warnings that are given once for as long as their cause lasts."""

from collections.abc import Callable


class Troubles:
    def __init__(self, say: Callable[[str], None]) -> None:
        self.say = say
        self._since: dict[str, float] = {}
        self._said: set[str] = set()

    def lasted(self, subject: str, now: float) -> float:
        """Note that the trouble exists. Returns for how many seconds it has."""
        return now - self._since.setdefault(subject, now)

    def warn(self, subject: str, text: str, now: float, after: float = 0) -> None:
        if self.lasted(subject, now) >= after and subject not in self._said:
            self._said.add(subject)
            self.say(f"warning: {text}")

    def end(self, subject: str, text: str = "") -> None:
        """`text` is said only if the warning was."""
        self._since.pop(subject, None)
        if subject in self._said and text:
            self.say(text)
        self._said.discard(subject)
