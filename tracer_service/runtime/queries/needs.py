"""What in an event needs a person now, the most pressing first."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from tracer_service.runtime.queries.feed_table import FeedTable
from tracer_service.runtime.queries.ledger import Ledger
from tracer_service.runtime.replica.context import Context
from tracer_service.store.event import Event
from tracer_service.store.users import outbox

# A notice that is younger than this is merely on its way.
_DELIVERY_SECONDS = 10
_RECENT_SECONDS = 15 * 60


@dataclass(frozen=True)
class Need:
    # "suspects", "undelivered", "refusals", "warning", or a feed's trouble.
    kind: str
    text: str
    advice: str = ""


async def of_event(
    context: Context, event: Event, table: FeedTable, ledger: Ledger, refusals: Sequence[dict[str, Any]]
) -> list[Need]:
    found = []
    if waiting := len(ledger.suspects):
        text = _counted(waiting, "suspect waits", "suspects wait")
        found.append(Need("suspects", f"{text} for a decision.", "They keep watching until you confirm."))
    state = table.item.state
    for destination in context.destination_names:
        if owed := state.undelivered(destination):
            oldest = await outbox.notices(context.db, event, state.notices - owed, 1)
            if oldest and _age(oldest[0]) > _DELIVERY_SECONDS:
                text = f"{_counted(owed, 'notice has', 'notices have')} not reached {destination}."
                found.append(Need("undelivered", text, "Pirates may still be watching. The service's log says why."))
    found += _of_feeds(event, table)
    found += of_refusals(refusals)
    return found


def of_refusals(refusals: Sequence[dict[str, Any]]) -> list[Need]:
    """`refusals` are newest first."""
    if not refusals or _age(refusals[0]) > _RECENT_SECONDS:
        return []
    return [Need("refusals", "Detections were refused.", f"The latest: {refusals[0]['cause']}")]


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
