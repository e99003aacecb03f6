"""A feed's log, and running a tracer along it. The record is a function of the code and this log alone."""

from collections import Counter, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from tracer_service.tracing.feed.record import Detection, JournalEntry, Outcome
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.history import Mark
from tracer_service.tracing.kernels.arrays import Bits


@dataclass(frozen=True)
class Action:
    """What an operator did. "restore" reinstates a user; "pardon" also sets their evidence aside."""

    kind: Literal["cut-off", "restore", "pardon"]
    row: int
    # For a pardon since format 2: the live edge as the detections showed it, and as the head did.
    detected: int | None = None
    head: int = -1


@dataclass(frozen=True)
class Entry:
    """Detections, stamped with the event's state at the moment they were logged."""

    detections: tuple[Detection, ...]
    head: int
    enrolled: int
    actions: int
    received: float
    id: str = ""
    # The format in which it was logged. An entry keeps the meaning it had then.
    format: int = 1


@dataclass(frozen=True)
class Position:
    """How far the log has been traced: all entries before `entry`, and all but the last `left` of its own."""

    entry: str = "0-0"
    left: int = 0
    actions: int = 0


@dataclass
class Progress:
    """What tracing a stretch of the log added to the record."""

    start: Position
    end: Position
    outcomes: Counter[Outcome] = field(default_factory=Counter)
    journal: list[JournalEntry] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    conflicts: list[int] = field(default_factory=list)
    received: list[float] = field(default_factory=list)


class LogRunner:
    def __init__(self, tracer: FeedTracer, position: Position) -> None:
        self.tracer = tracer
        self.position = position
        self.actions: list[Action] = []
        self._waiting: deque[tuple[Entry, int]] = deque()
        self._progress = Progress(position, position)

    @property
    def idle(self) -> bool:
        return not self._waiting

    def queue(self, entries: Iterable[Entry], until: Position | None = None) -> None:
        for entry in entries:
            size = len(entry.detections)
            first = size - self.position.left if entry.id == self.position.entry else 0
            left = until.left if until and entry.id == until.entry else None
            self._waiting.extend((entry, index) for index in range(first, size - (left or 0)))
            if left is not None:
                return

    def upcoming(self, count: int) -> list[int]:
        """The segments of the next few detections."""
        waiting = (self._waiting[place] for place in range(min(count, len(self._waiting))))
        return [entry.detections[index].segment for entry, index in waiting]

    def step(self, columns: Mapping[int, Bits]) -> bool:
        """Trace one detection, and say whether it accused anyone. `actions` must cover its stamp."""
        entry, index = self._waiting.popleft()
        tracer, progress, detection = self.tracer, self._progress, entry.detections[index]
        marks = len(tracer.history.marks)
        tracer.head, tracer.enrolled, tracer.doubts_numbers = entry.head, entry.enrolled, entry.format > 1
        for action in self.actions[self.position.actions : entry.actions]:
            if action.kind == "cut-off":
                tracer.cut_off(action.row)
            else:
                tracer.reinstate(action.row, fresh=action.kind == "pardon")
            if action.detected is not None:
                tracer.set_aside(action.row, action.detected, action.head)
        result = tracer.detect(detection, columns.get(detection.segment))

        left, actions = len(entry.detections) - index - 1, max(self.position.actions, entry.actions)
        self.position = progress.end = Position(entry.id, left, actions)
        progress.outcomes[result.outcome] += 1
        progress.marks += tracer.history.marks[marks:]
        progress.received.append(entry.received)
        if result.entry:
            progress.journal.append(result.entry)
        if result.outcome is Outcome.CONFLICT:
            progress.conflicts.append(detection.segment)
        return bool(result.findings)

    def take_progress(self) -> Progress:
        progress, self._progress = self._progress, Progress(self.position, self.position)
        return progress
