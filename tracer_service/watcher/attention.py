"""Deciding how much of a live source to decode, so that a watcher spends its CPU where it can catch somebody.

1. A source is read in full for as long as it gives symbols.
2. If its decoder falls behind, or the watcher is short of CPU, only its key frames are read until that passes.
3. If it gives no symbol for a while, it is only sampled: one key frame now and then.
4. It is read again when a sample looks like the programme, and at long intervals even if none does. If such a
   sample has led to no symbol before, two samples in a row must look like the programme.
"""

import math

from tracer_service.watcher.messages import Batch, Order

SAMPLE_SECONDS = 10.0
# The next sample comes this soon after one that looks like the programme.
_SECOND_SAMPLE_SECONDS = 0.5
_MOST_BACKLOG_SECONDS = 6.0
# How much video may pass without a symbol before sampling begins: if it is plainly another programme, if that is not
# known, and if the source has just been giving symbols, as before a break.
_PATIENCE_IF_OTHER, _PATIENCE_IF_UNSURE, _PATIENCE_AFTER_A_SYMBOL = 7.0, 24.0, 60.0
# A sample can miss a well-hidden copy, so read in full after this long. The interval doubles each time.
_FIRST_RECHECK_SECONDS, _LONGEST_RECHECK_SECONDS = 120.0, 960.0
# After samples have led to a reading that found nothing, they are ignored for this long. It also doubles.
_FIRST_DOUBT_SECONDS, _LONGEST_DOUBT_SECONDS = 8.0, 120.0


class Attention:
    """Times are in seconds on the source's own clock."""

    def __init__(self) -> None:
        self.is_sampling = self._looked_alike = self._is_live = False
        self._symbol_at, self._changed_at = -math.inf, 0.0
        self._recheck_seconds, self._doubt_seconds = _FIRST_RECHECK_SECONDS, 0.0
        self._next_doubt_seconds = 0.0

    def order(self, batch: Batch, interval: float, lacks_cpu: bool) -> Order:
        """What to decode of this batch, for a reader that wants pictures at this `interval`."""
        self._is_live = batch.backlog is not None
        if batch.backlog is None:
            self.is_sampling = False
            return Order(interval)
        if self.is_sampling:
            return Order(_SECOND_SAMPLE_SECONDS if self._looked_alike else SAMPLE_SECONDS, True, is_sample=True)
        return Order(interval, lacks_cpu or batch.backlog > _MOST_BACKLOG_SECONDS)

    def reconnected(self, now: float) -> None:
        """A new connection may bring other video."""
        self.is_sampling, self._changed_at = False, now

    def found_symbol(self, now: float) -> None:
        self.is_sampling, self._symbol_at = False, now
        self._recheck_seconds, self._next_doubt_seconds = _FIRST_RECHECK_SECONDS, 0.0

    def found_nothing(self, now: float, is_other_programme: bool) -> None:
        """Record a picture that was read in full."""
        patience = _PATIENCE_IF_OTHER if is_other_programme else _PATIENCE_IF_UNSURE
        if self._is_live and now > max(self._changed_at + patience, self._symbol_at + _PATIENCE_AFTER_A_SYMBOL):
            self.is_sampling, self._looked_alike, self._changed_at = True, False, now
            self._doubt_seconds = self._next_doubt_seconds

    def sampled(self, now: float, looks_alike: bool) -> None:
        looks_alike &= now - self._changed_at >= self._doubt_seconds
        if looks_alike and (self._looked_alike or not self._doubt_seconds):
            self._next_doubt_seconds = min(max(2 * self._doubt_seconds, _FIRST_DOUBT_SECONDS), _LONGEST_DOUBT_SECONDS)
            self.is_sampling, self._changed_at = False, now
        elif now - self._changed_at >= self._recheck_seconds:
            self._recheck_seconds = min(2 * self._recheck_seconds, _LONGEST_RECHECK_SECONDS)
            self.is_sampling, self._changed_at = False, now
        self._looked_alike = looks_alike
