"""Sequential group testing as a library call: ask for a pool, test it, report the result."""

import hashlib

import numpy as np

from tracer_service.tracing.code.keyed import KeyedCode, new_key
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import EventSettings


class GroupTest:
    """Finds the defectives among items 0..items-1. The chance of naming any good item is at most `epsilon`.

    `noise` is the chance that a test gives the wrong result. Unless `keep_found` is set, defectives that have been
    found are left out of later pools, which finds the rest sooner.
    """

    def __init__(
        self,
        items: int,
        max_defectives: int,
        epsilon: float = 0.001,
        noise: float = 0.0,
        keep_found: bool = False,
        seed: int | None = None,
    ) -> None:
        settings = EventSettings(items, "group-testing", max_defectives, epsilon, max_feeds=1, noise=noise)
        scheme = build_scheme(settings)
        key = new_key() if seed is None else hashlib.sha256(str(seed).encode()).digest()
        self._tracer = FeedTracer(scheme, KeyedCode(key, items, scheme.biases))
        self._keep_found = keep_found

    @property
    def tests(self) -> int:
        return len(self._tracer.history)

    @property
    def defectives(self) -> list[int]:
        return list(self._tracer.history.accused)

    def next_pool(self) -> list[int]:
        """The items to test together next. It stays the same until its result is reported."""
        members = np.unpackbits(self._tracer.code.column(self.tests), count=self._tracer.code.users)
        if not self._keep_found:
            members[self.defectives] = 0
        pool: list[int] = np.flatnonzero(members).tolist()
        return pool

    def report(self, positive: bool) -> list[int]:
        """Report the current pool's result. Returns the defectives that this result identifies."""
        return [finding.row for finding in self._tracer.detect(Detection(self.tests, int(positive))).findings]
