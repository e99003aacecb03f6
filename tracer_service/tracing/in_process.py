"""Tracing a whole event in one object, with no servers and no storage."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from tracer_service.errors import UserError
from tracer_service.tracing import evidence
from tracer_service.tracing.code.keyed import KeyedCode, new_key
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.record import JournalEntry, Record, journal_type
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.history.milestones import Finding, Milestone
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import MAX_SEGMENT, EventSettings


@dataclass(frozen=True)
class Accusation:
    user: str
    feed: str
    segment: int
    score: float
    threshold: float


class Tracer:
    """Traces one event in memory. `key` is 32 secret bytes that determine the code; by default it is random."""

    def __init__(self, settings: EventSettings, key: bytes | None = None, name: str = "event") -> None:
        self.settings, self.name = settings, name
        self.key = new_key() if key is None else key
        self._scheme = build_scheme(settings)
        self._code = KeyedCode(self.key, settings.users, self._scheme.biases)
        self._rows: dict[str, int] = {}
        self._users: list[str] = []
        self._feeds: dict[str, tuple[FeedTracer, list[JournalEntry], list[Milestone]]] = {}
        self._accused: dict[str, tuple[Accusation, Finding]] = {}
        self._head = -1

    @property
    def accusations(self) -> list[Accusation]:
        """Oldest first, one for each user."""
        return [accusation for accusation, _ in self._accused.values()]

    def enrol(self, users: Iterable[str]) -> None:
        new = [user for user in dict.fromkeys(users) if user not in self._rows]
        if len(new) > (room := self.settings.users - len(self._users)):
            raise UserError(f"there is room for {room:,} more users, not {len(new):,}")
        self._rows.update({user: row for row, user in enumerate(new, len(self._users))})
        self._users += new

    def pattern(self, user: str, start: int = 0, count: int = 4096) -> list[int]:
        """The variants to serve this user: 0 for A, 1 for B, and so on."""
        if not 0 <= start <= start + count <= MAX_SEGMENT + 1:
            raise UserError(f"segments are numbered from 0 to {MAX_SEGMENT:,}, so there are no {count} from {start}")
        symbols: list[int] = self._code.rows([self._row(user)], np.arange(start, start + count))[0].tolist()
        return symbols

    def report_head(self, segment: int) -> None:
        self._head = segment

    def detect(
        self,
        feed: str,
        segment: int,
        symbol: int | None = None,
        confidence: float = 1.0,
        mix: float | None = None,
        shares: Sequence[float] | None = None,
    ) -> list[Accusation]:
        """Process one detection, and return the accusations that it causes."""
        detection = Detection(segment, symbol, confidence, mix, shares)
        if feed not in self._feeds:
            if len(self._feeds) == self.settings.max_feeds:
                raise UserError(f"the event already has its max_feeds of {self.settings.max_feeds}")
            self._feeds[feed] = FeedTracer(self._scheme, self._code), [], []
        tracer, journal, milestones = self._feeds[feed]
        tracer.enrolled, tracer.head = len(self._users), self._head
        result = tracer.detect(detection)
        if result.entry:
            journal.append(result.entry)
        milestones += tracer.history.milestones_since(len(milestones))
        new = []
        for finding in result.findings:
            if (user := self._users[finding.row]) not in self._accused:
                new.append(Accusation(user, feed, finding.segment, finding.score, finding.threshold))
                self._accused[user] = new[-1], finding
        return new

    def scores(self, user: str) -> dict[str, float]:
        """The user's exact score in each feed."""
        row = self._row(user)
        return {
            feed: self._scheme.review(self._code, tracer.history, row).score
            for feed, (tracer, *_) in self._feeds.items()
        }

    def signal(self, feed: str) -> dict[str, Any] | None:
        """Whether the feed's symbols follow the code, and at which offset. None if the biases do not vary."""
        if feed not in self._feeds:
            raise KeyError(f"feed {feed!r} has had no detection")
        signal = self._feeds[feed][0].signal
        return None if signal is None else asdict(signal)

    def evidence(self, user: str) -> dict[str, Any]:
        """The evidence file for an accused user, as JSON values."""
        if user not in self._accused:
            raise KeyError(f"user {user!r} is not accused")
        accusation, finding = self._accused[user]
        _, journal, milestones = self._feeds[accusation.feed]
        record = Record(np.array(journal, journal_type(self.settings.variants)), tuple(milestones))
        names = {"event": self.name, "feed": accusation.feed, "user": user}
        return evidence.export(self._scheme, self._code, self.key, record, finding, names)

    def _row(self, user: str) -> int:
        if user not in self._rows:
            raise KeyError(f"user {user!r} is not enrolled")
        return self._rows[user]
