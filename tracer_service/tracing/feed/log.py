"""A feed's log, and the runner that passes it to a FeedTracer.

The feed's record depends only on the code and this log, so every replica computes the same one. See
docs/background/architecture.md.
"""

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
    """An operator's action, which every feed of the event applies.

    "restore" reinstates a user and keeps their scores. "pardon" reinstates them and restarts their test.
    """

    kind: Literal["cut-off", "restore", "pardon", "change"]
    row: int = -1
    # For a pardon since format 2: how far the stream had got, according to the detections and according to the head.
    detected: int | None = None
    head: int = -1
    # For "change": the new values of the event's settings.
    settings: dict[str, Any] | None = None


@dataclass(frozen=True)
class Entry:
    """One log entry: detections, with the event's head and its counts of rows and actions when they were logged."""

    detections: tuple[Detection, ...]
    head: int
    enrolled: int
    actions: int
    received: float
    id: str = ""
    # The data format at the time of logging. A replay applies that format's rules, so that its result is the same.
    format: int = 1


@dataclass(frozen=True)
class Position:
    """How far the log has been traced: up to the entry with the id `entry`, except for its last `left` detections.

    `actions` counts the operator actions that have been applied.
    """

    entry: str = "0-0"
    left: int = 0
    actions: int = 0

    @property
    def order(self) -> tuple[int, ...]:
        return _order(self.entry)

    def traced_of(self, entry: Entry) -> int:
        """How many of this entry's detections have been traced."""
        if entry.id == self.entry:
            return len(entry.detections) - self.left
        return len(entry.detections) if _order(entry.id) < self.order else 0


def _order(entry_id: str) -> tuple[int, ...]:
    return tuple(map(int, entry_id.split("-")))


@dataclass
class Progress:
    """What tracing the log from `start` to `end` added to the record. The store commits it in one write."""

    start: Position
    end: Position
    outcomes: Counter[Outcome] = field(default_factory=Counter)
    journal: list[JournalEntry] = field(default_factory=list)
    milestones: list[Milestone] = field(default_factory=list)
    conflicts: list[int] = field(default_factory=list)
    received: list[float] = field(default_factory=list)
    # The chapter that `journal` belongs to and, if that chapter is now full, the opening of the next one.
    chapter: int = 0
    opening: Opening | None = None
    # The length of the feed's whole journal, including the entries above.
    journal_length: int = 0


class LogRunner:
    def __init__(self, tracer: FeedTracer, position: Position, actions: list[Action] | None = None) -> None:
        """`actions` is the event's list of operator actions. Feeds may share it, and the caller keeps it up to date."""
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
        """Trace one queued detection. `actions` must already hold all the actions that its entry counts.

        Returns True if it added a milestone. The caller should then commit the progress at once, because a user may
        have been accused, a chapter may have ended, or the feed may need a different amount of memory.
        """
        entry, index = self._waiting.popleft()
        tracer, progress, detection = self.tracer, self._progress, entry.detections[index]
        milestones, actions = tracer.history.milestone_count, max(self.position.actions, entry.actions)
        tracer.head, tracer.enrolled, tracer.expects_wrong_numbers = entry.head, entry.enrolled, entry.format > 1
        tracer.is_disconnected = partial(_is_disconnected, self.actions, actions)
        for action in self.actions[self.position.actions : actions]:
            self._carry_out(action)
        result = tracer.detect(detection)

        self.position = progress.end = Position(entry.id, len(entry.detections) - index - 1, actions)
        progress.outcomes[result.outcome] += 1
        progress.milestones += tracer.history.milestones_since(milestones)
        progress.received.append(entry.received)
        progress.opening, progress.journal_length = result.opening, tracer.journal_length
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
    """The number of the chapter that holds this step. A scheme without a horizon has only chapter 0."""
    return max(step, 0) // CHAPTER if scheme.has_horizon else 0


def _is_disconnected(actions: list[Action], count: int, row: int) -> bool:
    return next((action.kind == "cut-off" for action in reversed(actions[:count]) if action.row == row), False)
