"""Letting only as many of a watcher's readers work at once as it has cores.

Python runs one thread at a time, and a reader changes threads at every call to OpenCV. Dozens of readers at once would
spend most of the CPU on that, and none would finish its search until nearly all had.
"""

import heapq
import math
import threading
import time
from itertools import count

# A reader that has more to do lets others go first after this long.
_SLICE_SECONDS = 1.0
# A search waits as if it had been asked for this much later, so that it holds up no source that is being read.
_SEARCH_DELAY_SECONDS = 60.0
# After this long, a reader no longer counts as working. It may be waiting for an origin that does not answer.
_STUCK_SECONDS = 10.0
_MOST_WAITING_A_CORE, _CHECK_SECONDS = 4, 1.0


class Turns:
    def __init__(self, cores: float) -> None:
        self._places, self._lock, self._order = math.ceil(cores), threading.Lock(), count()
        # When each working reader began, and a heap of those that wait.
        self._working: dict[Turn, float] = {}
        self._waiting: list[tuple[float, int, Turn]] = []

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @property
    def are_crowded(self) -> bool:
        return self.waiting > _MOST_WAITING_A_CORE * self._places

    def request(self, turn: "Turn", due: float) -> None:
        with self._lock:
            self._working.pop(turn, None)
            turn.is_granted.clear()
            heapq.heappush(self._waiting, (due, next(self._order), turn))
        self.grant()

    def leave(self, turn: "Turn") -> None:
        with self._lock:
            if not turn.is_granted.is_set():
                self._waiting = sorted(each for each in self._waiting if each[2] is not turn)
            self._working.pop(turn, None)
            turn.is_granted.clear()
        self.grant()

    def grant(self) -> None:
        with self._lock:
            now = time.monotonic()
            self._working = {each: began for each, began in self._working.items() if now - began < _STUCK_SECONDS}
            while self._waiting and len(self._working) < self._places:
                turn = heapq.heappop(self._waiting)[2]
                self._working[turn] = now
                turn.is_granted.set()


class Turn:
    """One reader's place in the queue. Its waits end early once `stop` is set."""

    def __init__(self, turns: Turns, stop: threading.Event) -> None:
        self._turns, self._stop, self.is_granted = turns, stop, threading.Event()
        # When its present turn began, and when it last had nothing to do.
        self._began: float | None = None
        self._busy_since: float | None = None

    def take(self) -> None:
        if self._began is None or time.monotonic() - self._began > _SLICE_SECONDS:
            self._wait(is_for_search=False)

    def take_for_search(self) -> None:
        self._wait(is_for_search=True)

    def release(self) -> None:
        if self._began is not None:
            self._began = self._busy_since = None
            self._turns.leave(self)

    def _wait(self, is_for_search: bool) -> None:
        now = time.monotonic()
        self._busy_since = self._busy_since or now
        # A search that fails is soon followed by another, which keeps the first one's place in the queue.
        self._turns.request(self, self._busy_since + _SEARCH_DELAY_SECONDS if is_for_search else now)
        while not self.is_granted.wait(_CHECK_SECONDS):
            if self._stop.is_set():
                return self._turns.leave(self)
            self._turns.grant()
        self._began = time.monotonic()
