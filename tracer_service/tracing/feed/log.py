"""A feed's log, and running a tracer along it. The record is a function of the code and this log alone."""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.record import CHAPTER, JournalEntry, Opening, Outcome
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.history.milestones import Milestone
from tracer_service.tracing.schemes.base import Scheme


@dataclass(frozen=True)
class Action:
    """What an operator did. "restore" reinstates a user; "pardon" also sets their evidence aside."""

    kind: Literal["cut-off", "restore", "pardon", "change"]
    row: int = -1
    # For a pardon since format 2: the live edge as the detections showed it, and as the head did.
    detected: int | None = None
    head: int = -1
    # For a change of the event: the new values.
    settings: dict[str, Any] | None = None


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

    @property
    def order(self) -> tuple[int, ...]:
        return _order(self.entry)

    def traced_of(self, entry: Entry) -> int:
        if entry.id == self.entry:
            return len(entry.detections) - self.left
        return len(entry.detections) if _order(entry.id) < self.order else 0


def _order(entry_id: str) -> tuple[int, ...]:
    return tuple(map(int, entry_id.split("-")))


@dataclass
class Progress:
    """What tracing a stretch of the log added to the record."""

    start: Position
    end: Position
    outcomes: Counter[Outcome] = field(default_factory=Counter)
    journal: list[JournalEntry] = field(default_factory=list)
    milestones: list[Milestone] = field(default_factory=list)
    conflicts: list[int] = field(default_factory=list)
    received: list[float] = field(default_factory=list)
    # The chapter that `journal` belongs to, and the opening of the next if it has filled that.
    chapter: int = 0
    opening: Opening | None = None
    # The entries in the feed's whole journal, these included.
    places: int = 0


class LogRunner:
    def __init__(self, tracer: FeedTracer, position: Position, actions: list[Action] | None = None) -> None:
        """`actions` are the event's. Feeds may share the list, and the caller extends it."""
        self.tracer = tracer
        self.position = position
        self.actions = [] if actions is None else actions
        self._waiting: deque[tuple[Entry, int]] = deque()
        self._progress = self._no_progress()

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

    def step(self) -> bool:
        """Trace one detection, whose stamp `actions` must cover. True if the progress should be taken now.

        That is after an accusation, at the end of a chapter, and when the feed's need of memory may have changed.
        """
        entry, index = self._waiting.popleft()
        tracer, progress, detection = self.tracer, self._progress, entry.detections[index]
        milestones, actions = tracer.history.milestone_count, max(self.position.actions, entry.actions)
        tracer.head, tracer.enrolled, tracer.doubts_numbers = entry.head, entry.enrolled, entry.format > 1
        tracer.is_disconnected = partial(_is_disconnected, self.actions, actions)
        for action in self.actions[self.position.actions : actions]:
            self._carry_out(action)
        result = tracer.detect(detection)

        self.position = progress.end = Position(entry.id, len(entry.detections) - index - 1, actions)
        progress.outcomes[result.outcome] += 1
        progress.milestones += tracer.history.milestones_since(milestones)
        progress.received.append(entry.received)
        progress.opening, progress.places = result.opening, tracer.places
        if result.entry:
            progress.journal.append(result.entry)
        if result.outcome is Outcome.CONFLICT:
            progress.conflicts.append(detection.segment)
        return tracer.history.milestone_count > milestones

    def take_progress(self) -> Progress:
        progress, self._progress = self._progress, self._no_progress()
        return progress

    def _no_progress(self) -> Progress:
        return Progress(self.position, self.position, chapter=chapter_of(self.tracer.scheme, len(self.tracer.history)))

    def _carry_out(self, action: Action) -> None:
        if action.settings is not None:
            self.tracer.change(action.settings)
        elif action.kind == "cut-off":
            self.tracer.cut_off(action.row)
        else:
            self.tracer.reinstate(action.row, fresh=action.kind == "pardon")
        if action.detected is not None:
            self.tracer.set_aside(action.row, action.detected, action.head)


def chapter_of(scheme: Scheme, step: int) -> int:
    """Without a horizon, the first chapter never ends."""
    return max(step, 0) // CHAPTER if scheme.has_horizon else 0


def _is_disconnected(actions: list[Action], count: int, row: int) -> bool:
    return next((action.kind == "cut-off" for action in reversed(actions[:count]) if action.row == row), False)
