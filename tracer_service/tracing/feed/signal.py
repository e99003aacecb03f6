"""Finding a feed's signal: the offset and polarity at which its symbols follow the biases.

Under any attack, B is shown as often as its true segment's bias suggests. So every alignment races, under a few
attacks, on its log-likelihood against chance, floored at zero. The first to its level is locked on, and the race
starts again. No user's row is involved. The sums would give away biases, so only the outcome is published.
"""

import math
from dataclasses import astuple, dataclass
from functools import cache
from typing import Any, ClassVar, Literal
from weakref import WeakValueDictionary

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.history.feed_history import last_segment
from tracer_service.tracing.kernels.arrays import Array, Floats
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.alignment import IN_STEP, REACH, Alignment

# Rule, pirates and error rate. Without its own models, a minority vote would pass for a swap.
_ATTACKS = (
    ("interleaving", 1, 0.02),
    ("interleaving", 1, 0.17),
    ("coin-flip", 8, 0.03),
    ("all-1", 6, 0.03),
    ("all-0", 6, 0.03),
    ("minority", 7, 0.03),
    ("minority", 16, 0.03),
)
_OFFSETS = 2 * REACH + 1
_FALSE_LOCK = 1e-6
# In nats. The alignment that is held needs no union over the others, and so keeps its place against an equal rival.
_HELD_LEVEL = math.log(len(_ATTACKS) / _FALSE_LOCK)
_LEVEL = _HELD_LEVEL + math.log(2 * _OFFSETS)
# The signal is absent after this many times the readings that a lone pirate's needs.
_PATIENCE = 5
_SETTLED = 1.5
_UNITS_PER_NAT = 512
_BIAS_LEVELS = 1024
_PAGE = 512


@dataclass(frozen=True)
class Signal:
    state: Literal["searching", "locked", "absent"] = "searching"
    # Of the latest lock.
    offset: int = 0
    swapped: bool = False


def biases_vary(code: Code) -> bool:
    """With one bias throughout, every alignment looks alike."""
    return bool(np.ptp(code.biases(np.arange(code.length or _PAGE))))


class SignalSearch:
    def __init__(self, code: Code) -> None:
        self._code, self._possible = code, biases_vary(code)
        self._sums = np.zeros((2, len(_ATTACKS), _OFFSETS), np.int16)
        self._page: _Page | None = None
        self._locked: Alignment | None = None
        # What a lone pirate's alignment would have gained since the latest lock, in nats.
        self._expected = 0.0
        # The same since the signal last came back from being absent.
        self._present = 0.0

    @property
    def signal(self) -> Signal | None:
        if not self._possible:
            return None
        held = self._locked or IN_STEP
        return Signal("absent" if self.absent else "locked" if self._locked else "searching", held.offset, held.swapped)

    @property
    def steady(self) -> bool:
        """Whether it has locked lately, and came long enough ago for a lone source to have been caught since.

        A signal too weak to lock twice running is steady for a moment after each lock.
        """
        if self._locked is None:
            return not self._possible
        return self._present > _SETTLED * _LEVEL and (
            self._expected <= _LEVEL or self._present <= (_SETTLED + 0.1) * _LEVEL
        )

    @property
    def absent(self) -> bool:
        return self._expected > _PATIENCE * _LEVEL

    def begin_chapter(self) -> dict[str, Any]:
        """The race starts again, so that little is left to save. Returns that."""
        self._sums[:] = 0
        return {"locked": self._locked and astuple(self._locked), "expected": self._expected, "present": self._present}

    def load(self, saved: dict[str, Any]) -> None:
        self._locked, self._expected = saved["locked"] and Alignment(*saved["locked"]), saved["expected"]
        self._present = saved["present"]

    def hear(self, segment: int, symbol: int, confidence: float) -> Alignment | None:
        """Take a reading as it was reported. Returns the alignment that it locks on, be it the same again."""
        if not self._possible:
            return None
        page, place = divmod(segment, _PAGE)
        if self._page is None or page != self._page.number:
            self._page = _Page.of(self._code, page)
        self._expected += self._page.information
        self._present += self._page.information
        if confidence == 0.5:
            return None
        best = _add_reading(self._sums, self._page.gains, symbol, place)
        return self._winner(best / _UNITS_PER_NAT) if best >= _HELD_LEVEL * _UNITS_PER_NAT else None

    def _winner(self, best: float) -> Alignment | None:
        winner = self._locked or IN_STEP
        if self._sums[int(winner.swapped), :, REACH - winner.offset].max() < _HELD_LEVEL * _UNITS_PER_NAT:
            if best < _LEVEL:
                return None
            swapped, _, place = np.unravel_index(self._sums.argmax(), self._sums.shape)
            winner = Alignment(REACH - int(place), bool(swapped))
        self._present = 0.0 if self.absent else self._present
        self._sums[:], self._locked, self._expected = 0, winner, 0.0
        return winner


class _Page:
    """ln P(y | p) / P(y), shaped (y, attack, segment), for every segment that a page of numbers could mean."""

    # An event's feeds are near each other, and share a page while any of them is on it.
    _in_use: ClassVar[WeakValueDictionary[tuple[int, int], "_Page"]] = WeakValueDictionary()

    def __init__(self, code: Code, number: int) -> None:
        self._code, self.number = code, number
        segments = np.arange(number * _PAGE - REACH, (number + 1) * _PAGE + REACH)
        exists = (segments >= 0) & (segments <= last_segment(code))
        levels = (code.biases(segments[exists]) * _BIAS_LEVELS).astype(np.int64)
        present, which, counts = np.unique(levels, return_inverse=True, return_counts=True)
        chances, shares = _chances()[:, :, present], counts / len(levels)
        gains = np.log(chances / (chances @ shares)[:, :, None])
        # What a lone pirate's alignment gains a reading, in nats.
        self.information = float((chances * gains)[:, 0].sum(axis=0) @ shares)
        self.gains = np.zeros((2, len(_ATTACKS), len(segments)), np.int16)
        first = int(exists.argmax())
        self.gains[:, :, first : first + len(levels)] = np.rint(gains * _UNITS_PER_NAT).astype(np.int16)[:, :, which]

    @classmethod
    def of(cls, code: Code, number: int) -> "_Page":
        key = id(code), number
        return cls._in_use.get(key) or cls._in_use.setdefault(key, cls(code, number))


@cache
def _chances() -> Floats:
    """P(y | p), shaped (y, attack, bias level)."""
    biases = (np.arange(_BIAS_LEVELS) + 0.5) / _BIAS_LEVELS
    thetas = [channels.with_errors(channels.named(rule, pirates), errors) for rule, pirates, errors in _ATTACKS]
    return np.array([channels.joint(theta, biases)[1].sum(axis=2).T for theta in thetas]).swapaxes(0, 1)


@compiled
def _add_reading(sums: Array, gains: Array, symbol: int, place: int) -> int:
    """Returns the highest sum."""
    best = zero = np.int16(0)
    for swapped in range(2):
        for attack in range(sums.shape[1]):
            own, gain = sums[swapped, attack], gains[symbol ^ swapped, attack, place:]
            for index in range(len(own)):
                own[index] = max(np.int16(own[index] + gain[index]), zero)
                best = max(best, own[index])
    return int(best)
