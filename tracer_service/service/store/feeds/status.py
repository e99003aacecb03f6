"""A feed's status: its counts, its owner, and the owner's latest summary of it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from tracer_service.service.store.connection.database import Database, script, text_map
from tracer_service.service.store.event import Feed
from tracer_service.tracing.feed.log import Position
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.feed.signal import Signal

_STATUS = "return {redis.call('HGETALL', KEYS[1]), redis.call('GET', KEYS[2]), redis.call('LLEN', KEYS[3])}"
_COUNTED = [(outcome, outcome.name.lower()) for outcome in Outcome]


# A second address of a restream often stops just short of its own finding, because the first got the account cut off.
# So a feed remembers the rows whose score has reached this share of the threshold. That accuses nobody.
_NEARLY_TRACED = 0.6


@dataclass(frozen=True)
class Summary:
    """What the feed's owner reported at its latest commit, so that other replicas can answer without the scores."""

    leaders: Sequence[tuple[int, float]] = ()
    threshold: float | None = None
    segment: int = -1
    signal: Signal | None = None
    catches: int = 0
    # The memory that the feed needs now, if that is known.
    size: int | None = None
    # The first step that the feed's tests still use, and the first that charts and look-ups need.
    horizon: int = 0
    shown_from: int = 0

    @property
    def nearly_traced(self) -> list[int]:
        return [row for row, score in self.leaders if score >= _NEARLY_TRACED * (self.threshold or 0) > 0]

    def as_json(self) -> str:
        return json.dumps(vars(self) | {"signal": self.signal and vars(self.signal)})


@dataclass(frozen=True)
class FeedStatus:
    position: Position
    outcomes: dict[Outcome, int]
    backlog: int
    last_detection: float | None
    summary: Summary
    # How many milestones have been applied to the users' standings.
    announced: int
    milestones: int
    owner: str | None
    retired: str | None = None
    # Whether retention has deleted the start of the log, and the first chapter that it has not yet examined.
    trimmed: bool = False
    untrimmed_chapter: int = 0
    # None for a feed that began under data format 2 or earlier.
    first_detection: float | None = None
    # When the latest scored detection arrived. None if there has been none since data format 4.
    last_scored: float | None = None
    # The outcomes of the detections after that one, and when the first of them arrived.
    unscored: Mapping[Outcome, int] = field(default_factory=dict)
    unscored_since: float | None = None
    # The latest rows that a summary has listed as nearly traced.
    nearly_traced: Sequence[int] = ()

    @property
    def unfinished(self) -> bool:
        return self.backlog > 0 or self.announced < self.milestones

    @property
    def steps(self) -> int:
        return self.outcomes[Outcome.SCORED]

    @property
    def has_no_signal(self) -> bool:
        return self.summary.signal is not None and self.summary.signal.state == "absent"


async def statuses(db: Database, feeds: Sequence[Feed]) -> list[FeedStatus]:
    return [parse_status(*reply) for reply in await db.many(list(map(_query, feeds)))]


async def status_of(db: Database, feed: Feed) -> FeedStatus:
    return parse_status(*await db.call_batched(*_query(feed)))


def parse_status(flat: list[Any], owner: bytes | None, milestones: int) -> FeedStatus:
    fields = text_map(flat)
    outcomes = {outcome: int(fields.get(name, 0)) for outcome, name in _COUNTED}
    summary = json.loads(fields.get("summary", "{}"))
    signal = summary.pop("signal", None)
    return FeedStatus(
        Position(*json.loads(fields.get("position", "[]"))),
        outcomes,
        int(fields.get("logged", 0)) - sum(outcomes.values()),
        float(fields["last_detection"]) if "last_detection" in fields else None,
        Summary(**summary, signal=signal and Signal(**signal)),
        int(fields.get("announced", 0)),
        milestones,
        owner.decode() if owner else None,
        fields.get("retired"),
        "trimmed" in fields,
        int(fields.get("untrimmed_chapter", 0)),
        float(fields["first_detection"]) if "first_detection" in fields else None,
        float(fields["last_scored"]) if "last_scored" in fields else None,
        {Outcome[name.upper()]: count for name, count in json.loads(fields.get("unscored", "{}")).items()},
        float(fields["unscored_since"]) if "unscored_since" in fields else None,
        json.loads(fields.get("nearly_traced", "[]")),
    )


def _query(feed: Feed) -> Sequence[Any]:
    return script(_STATUS, [feed.keys.state, feed.keys.lease, feed.keys.milestones])
