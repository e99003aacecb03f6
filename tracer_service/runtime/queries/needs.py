"""What in an event needs a person now, the most pressing first."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from tracer_service.runtime.queries.event_warnings import warnings_for
from tracer_service.runtime.queries.feed_table import FeedTable
from tracer_service.runtime.queries.ledger import Ledger
from tracer_service.runtime.replica.context import Context
from tracer_service.store.event import Event, EventState
from tracer_service.store.users import deliveries, outbox, rollbacks

# A notice that is younger than this is merely on its way.
_DELIVERY_SECONDS = 10
_RECENT_SECONDS = 15 * 60


@dataclass(frozen=True)
class Need:
    # "unmarked", "enrolment", "suspects", "stuck", "undelivered", a feed's trouble, "refusals" or "capacity".
    kind: str
    text: str
    advice: str = ""


async def of_event(
    context: Context, state: EventState, table: FeedTable, ledger: Ledger, refusals: Sequence[dict[str, Any]]
) -> list[Need]:
    event, warnings = table.item.event, _of_warnings(table.item.event, state)
    found = [need for need in warnings if need.kind == "unmarked"]
    if stopped := rollbacks.why_stopped(event, state, context.config.memory_limit):
        found.append(Need("enrolment", "New users are being turned away.", _sentence(stopped)))
    if waiting := len(ledger.suspects):
        text = _counted(waiting, "suspect waits", "suspects wait")
        found.append(Need("suspects", f"{text} for a decision.", "They keep watching until you confirm."))
    for destination in context.destination_names:
        if state.undelivered(destination):
            found += await _of_destination(context, event, state, destination)
    capacity = [need for need in warnings if need.kind == "capacity"]
    return [*found, *_of_feeds(event, table), *of_refusals(refusals), *capacity]


async def _of_destination(context: Context, event: Event, state: EventState, destination: str) -> list[Need]:
    bookmark, found = (await deliveries.load(context.db, event, destination)).bookmark, []
    if stuck := bookmark.stuck.values():
        latest = max(stuck, key=lambda held: held.tried)
        text = f"{_counted(len(stuck), 'notice is', 'notices are')} stuck at {destination}."
        found.append(Need("stuck", text, f"The latest cause: {latest.cause}"))
    oldest = await outbox.notices(context.db, event, bookmark.next, 1)
    if oldest and _age(oldest[0]) > _DELIVERY_SECONDS:
        text = f"{_counted(state.notices - bookmark.next, 'notice has', 'notices have')} not reached {destination}."
        cause = f"The cause: {bookmark.outage}" if bookmark.outage else "They are still being sent."
        found.append(Need("undelivered", text, f"Pirates may still be watching. {cause}"))
    return found


def of_refusals(refusals: Sequence[dict[str, Any]]) -> list[Need]:
    """`refusals` are newest first."""
    recent = [each for each in refusals if _age(each) <= _RECENT_SECONDS]
    if sessions := [each for each in recent if each["reason"] == "lost_session"]:
        return [Need("refusals", "Detections may have been lost.", _sentence(sessions[0]["cause"]))]
    if lost := [each for each in recent if each["reason"] != "implausible_jump"]:
        return [Need("refusals", "Detections were refused.", f"The latest: {lost[0]['cause']}")]
    return [Need("refusals", "A message looks wrong.", _sentence(each["cause"])) for each in recent[:1]]


def _of_warnings(event: Event, state: EventState) -> list[Need]:
    """A warning is a fact, a semicolon and the way forward; that of an unmarked stream comes first."""
    return [
        Need("unmarked" if state.unmarked_since and not at else "capacity", *map(_sentence, warning.split("; ", 1)))
        for at, warning in enumerate(() if state.closed else warnings_for(event, state))
    ]


def _sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:]}."


def _of_feeds(event: Event, table: FeedTable) -> Iterator[Need]:
    corrects = event.settings.revision_in_force > 1
    remedy = "The tracer corrects that; repair the detector all the same."
    wording = {
        "no-signal": ("has", "have", "no signal.", "It may be another channel, or an unmarked stream."),
        "out-of-step": (
            "is",
            "are",
            "out of step.",
            remedy if corrects else "Nobody is caught until its repair.",
        ),
        "backlog": ("is", "are", "waiting to be traced.", "Nothing is lost. If it lasts, add a replica."),
        "far-from-head": (
            "is",
            "are",
            f"far behind the head, {table.item.state.head:,}.",
            "A catch discards everything up to there. If the stream is not there yet, publish the true head.",
        ),
    }
    for trouble, (one, many, text, advice) in wording.items():
        if count := table.counts[trouble]:
            yield Need(trouble, f"{_counted(count, f'feed {one}', f'feeds {many}')} {text}", advice)


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def _age(stamped: dict[str, Any]) -> float:
    return time.time() - datetime.fromisoformat(stamped["time"]).timestamp()
