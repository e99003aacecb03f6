"""Finding a feed's signal: the alignment (offset, and whether variants are swapped) at which it matches the code.

Under any attack, how often a feed shows a variant depends on its bias in the true segment. The search therefore keeps a
CUSUM for every alignment under each of a few attacks: a running log-likelihood ratio against chance, floored at zero.
When one reaches its threshold, the search locks on that alignment and resets all the sums.

The search reads no user's row. The sums would reveal the secret biases, so only the outcome is published.
"""

import math
from dataclasses import astuple, dataclass
from functools import cache
from typing import Any, ClassVar, Literal
from weakref import WeakValueDictionary

import numpy as np

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.feed.relabelling import Relabelling
from tracer_service.tracing.history.feed_history import last_segment
from tracer_service.tracing.kernels.arrays import Array, Floats
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.alignment import IN_STEP, REACH, Alignment

# Each is (rule, pirates, error rate). Minority voting needs its own models, or it would look like swapped symbols.
_ATTACKS = (
    ("interleaving", 1, 0.02),
    ("interleaving", 1, 0.17),
    ("coin-flip", 8, 0.03),
    ("all-1", 6, 0.03),
    ("all-0", 6, 0.03),
    ("minority", 7, 0.03),
    ("minority", 16, 0.03),
)
# The attack by which the variants' order is judged.
_NOISY = 1
_OFFSETS = 2 * REACH + 1
_FALSE_LOCK = 1e-6
# Thresholds in nats. A new alignment must reach _LEVEL, which includes a union bound over all alignments. The current
# one needs only _HELD_LEVEL, so an equally good rival does not displace it.
_HELD_LEVEL = math.log(len(_ATTACKS) / _FALSE_LOCK)
_LEVEL = _HELD_LEVEL + math.log(2 * _OFFSETS)
# Both are multiples of the readings that a lone pirate needs for a lock. The signal is absent after _ABSENT_AFTER
# without a lock, and can be steady once it has been present for _STEADY_AFTER.
_ABSENT_AFTER = 5
_STEADY_AFTER = 1.5
_UNITS_PER_NAT = 512
_BIAS_LEVELS = 1024
_PAGE = 512


@dataclass(frozen=True)
class Signal:
    state: Literal["searching", "locked", "absent"] = "searching"
    # The alignment of the latest lock.
    offset: int = 0
    swapped: bool = False


def biases_vary(code: Code) -> bool:
    """Whether a search is possible. With a single fixed bias, all alignments look the same."""
    return bool(np.ptp(code.biases(np.arange(code.length or _PAGE))))


class SignalSearch:
    def __init__(self, code: Code) -> None:
        self._code, self._possible = code, biases_vary(code)
        # Two variants have only one other order, which gets sums of its own. More are left to `_reordered`.
        self._sums = np.zeros((2 if code.variants == 2 else 1, len(_ATTACKS), _OFFSETS), np.int16)
        # By the offsets that each one tries.
        self._relabellings: dict[range, Relabelling] = {}
        self._page: _Page | None = None
        self._locked: Alignment | None = None
        # Time since the latest lock, measured as the nats that a lone pirate's alignment would have gained.
        self._since_lock = 0.0
        # Time in the same unit since the signal last returned after being absent, or since the feed began.
        self._since_return = 0.0

    @property
    def signal(self) -> Signal | None:
        if not self._possible:
            return None
        held = self._locked or IN_STEP
        state: Any = "absent" if self.absent else "locked" if self._locked else "searching"
        return Signal(state, held.offset, bool(held.swapped))

    @property
    def steady(self) -> bool:
        """Whether the signal locked recently, and has been present long enough to have caught a lone source.

        A weak signal may be absent between locks. It counts as steady for a short window after each lock, so that its
        feed can still be promoted.
        """
        if self._locked is None:
            return not self._possible
        return self._since_return > _STEADY_AFTER * _LEVEL and (
            self._since_lock <= _LEVEL or self._since_return <= (_STEADY_AFTER + 0.1) * _LEVEL
        )

    @property
    def absent(self) -> bool:
        return self._since_lock > _ABSENT_AFTER * _LEVEL

    def begin_chapter(self) -> dict[str, Any]:
        """Reset the sums, so that they need not be stored, and return the rest of the state as JSON values."""
        self._sums[:], self._relabellings = 0, {}
        return {
            "locked": self._locked and astuple(self._locked),
            "expected": self._since_lock,
            "present": self._since_return,
        }

    def load(self, saved: dict[str, Any]) -> None:
        self._locked, self._since_lock = saved["locked"] and Alignment(*saved["locked"]), saved["expected"]
        self._since_return = saved["present"]

    def add(self, segment: int, symbol: int, confidence: float) -> Alignment | None:
        """Add one reading, as reported. Returns the alignment if it causes a lock, even one that is unchanged."""
        if not self._possible:
            return None
        page, place = divmod(segment, _PAGE)
        if self._page is None or page != self._page.number:
            self._page = _Page.of(self._code, page)
        self._since_lock += self._page.information
        self._since_return += self._page.information
        if confidence == 0.5:
            return None
        if self._code.variants > 2:
            if reordered := self._reordered(symbol, self._page.gains[:, _NOISY, place:]):
                return self._lock(reordered)
            symbol = int((self._locked or IN_STEP).true_symbols(symbol))
        best = _add_reading(self._sums, self._page.gains, symbol, place)
        return self._winner(best / _UNITS_PER_NAT) if best >= _HELD_LEVEL * _UNITS_PER_NAT else None

    def _reordered(self, symbol: int, gains: Array) -> Alignment | None:
        """Look for a better order of the variants at the current offset, and at every offset while no lock comes."""
        held, variants, earlier = self._locked or IN_STEP, self._code.variants, self._relabellings
        spans = [range(REACH - held.offset, REACH - held.offset + 1)]
        if self._since_lock > _LEVEL:
            spans.append(range(_OFFSETS))
        self._relabellings = {
            span: earlier.get(span) or Relabelling(variants, len(span), _FALSE_LOCK, _UNITS_PER_NAT) for span in spans
        }
        for span, relabelling in self._relabellings.items():
            if found := relabelling.add(symbol, gains[:, span.start : span.stop], held.order(variants)):
                place, order = found
                return Alignment(REACH - span[place], order != sorted(order) and "".join(map(str, order)))
        return None

    def _winner(self, best: float) -> Alignment | None:
        winner = self._locked or IN_STEP
        if self._sums[int(winner.swapped is True), :, REACH - winner.offset].max() < _HELD_LEVEL * _UNITS_PER_NAT:
            if best < _LEVEL:
                return None
            swapped, _, place = np.unravel_index(self._sums.argmax(), self._sums.shape)
            winner = Alignment(REACH - int(place), bool(swapped) if len(self._sums) == 2 else winner.swapped)
        return self._lock(winner)

    def _lock(self, winner: Alignment) -> Alignment:
        self._since_return = 0.0 if self.absent else self._since_return
        self._sums[:], self._locked, self._since_lock = 0, winner, 0.0
        return winner


class _Page:
    """The sums' increments for _PAGE consecutive reported numbers, covering every true segment that they could mean.

    `gains` holds ln(P(y | p) / P(y)), shaped (y, attack, segment).
    """

    # An event's feeds report similar numbers, so they share a page for as long as any of them uses it.
    _in_use: ClassVar[WeakValueDictionary[tuple[int, int], "_Page"]] = WeakValueDictionary()

    def __init__(self, code: Code, number: int) -> None:
        self._code, self.number = code, number
        segments = np.arange(number * _PAGE - REACH, (number + 1) * _PAGE + REACH)
        exists = (segments >= 0) & (segments <= last_segment(code))
        levels = (code.biases(segments[exists]) * _BIAS_LEVELS).astype(np.int64)
        present, which, counts = np.unique(levels, return_inverse=True, return_counts=True)
        chances, shares = _chances(code.variants)[:, :, present], counts / levels.size
        gains = np.log(chances / (chances @ shares)[:, :, None])
        # The mean gain per reading, in nats, of a lone pirate's true alignment.
        self.information = float((chances * gains)[:, 0].sum(axis=0) @ shares) * code.variants / len(chances)
        self.gains = np.zeros((code.variants, len(_ATTACKS), len(segments)), np.int16)
        first, units = int(exists.argmax()), np.rint(gains * _UNITS_PER_NAT).astype(np.int16)
        by_symbol = (
            units[:, :, which] if levels.ndim == 1 else units[0][:, which.reshape(levels.shape).T].swapaxes(0, 1)
        )
        self.gains[:, :, first : first + len(levels)] = by_symbol

    @classmethod
    def of(cls, code: Code, number: int) -> "_Page":
        key = id(code), number
        return cls._in_use.get(key) or cls._in_use.setdefault(key, cls(code, number))


@cache
def _chances(variants: int) -> Floats:
    """P(y | p), shaped (y, attack, bias level). With more than two variants, the only y is the one whose bias is p."""
    biases = (np.arange(_BIAS_LEVELS) + 0.5) / _BIAS_LEVELS
    thetas = [
        channels.with_errors(channels.named(rule, pirates, variants), errors, variants)
        for rule, pirates, errors in _ATTACKS
    ]
    chances = np.array([channels.joint(theta, biases)[1].sum(axis=2).T for theta in thetas]).swapaxes(0, 1)
    return chances if variants == 2 else chances[1:]


@compiled
def _add_reading(sums: Array, gains: Array, symbol: int, place: int) -> int:
    """Add one reading to every sum, and return the highest."""
    best = zero = np.int16(0)
    for swapped in range(len(sums)):
        for attack in range(sums.shape[1]):
            own, gain = sums[swapped, attack], gains[symbol ^ swapped, attack, place:]
            for index in range(len(own)):
                own[index] = max(np.int16(own[index] + gain[index]), zero)
                best = max(best, own[index])
    return int(best)
