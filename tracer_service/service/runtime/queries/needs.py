"""Finding the conditions that currently apply to an event."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tracer_service.service.runtime.queries import edge_needs, event_warnings, feed_needs, source_table
from tracer_service.service.runtime.queries.conditions import Condition, Need, counted, most_pressing_first, sentence
from tracer_service.service.runtime.queries.feed_table import FeedTable
from tracer_service.service.runtime.queries.ledger import Ledger
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.event import Event, EventState, seconds_of
from tracer_service.service.store.replicas.edges import Edge
from tracer_service.service.store.users import deliveries, outbox, rollbacks

# A notice is reported as undelivered only once it is this old.
_DELIVERY_SECONDS = 10
_RECENT_SECONDS = 15 * 60
# Allow a few conflicts, because two detectors of the same feed occasionally disagree.
_MOST_CONFLICTS = 3
_REFUSALS = {
    Condition.LOST_SESSION: ("Detections may have been lost.", "Send them again under the same feed names."),
    Condition.REJECTED: ("Detections were refused.", "Fix the cause, and send all of them again."),
    Condition.CONFLICTS: ("A feed has reported both A and B for one segment.", "Give each restream its own feed name."),
    Condition.JUMP: ("A segment number has jumped.", "If the head is wrong, publish the correct one."),
    Condition.STILL_SENDING: ("Detections for a retired feed or a closed event were refused.", "Stop that detector."),
}
_REASONS = {
    "lost_session": Condition.LOST_SESSION,
    "conflict": Condition.CONFLICTS,
    "implausible_jump": Condition.JUMP,
    "retired_feed": Condition.STILL_SENDING,
    "closed_event": Condition.STILL_SENDING,
}


async def of_event(
    context: Context,
    state: EventState,
    table: FeedTable,
    ledger: Ledger,
    refusals: Sequence[dict[str, Any]],
    edges: Mapping[str, Edge],
) -> list[Need]:
    event = table.item.event
    found = [*feed_needs.of_feeds(table, ledger), *of_refusals(refusals), *edge_needs.of_event(event, state, edges)]
    found += await source_table.needs(context.db, table.item, ledger)
    for warning in event_warnings.of_event(event, state):
        place = {} if warning.condition is Condition.CAPACITY else {"view": "stream"}
        found.append(Need(warning.condition, sentence(warning.fact), sentence(warning.remedy), place))
    if stopped := rollbacks.why_stopped(event, state, context.config.memory_limit):
        found.append(Need(Condition.ENROLMENT_STOPPED, "New users are being turned away.", sentence(stopped)))
    if waiting := len(ledger.suspects):
        text = f"{counted(waiting, 'suspect waits', 'suspects wait')} for a decision."
        if shared := sum(case.feed is None for case in ledger.suspects.values()):
            text += f" {counted(shared, 'is', 'are')} suspected of a shared link, with no watermark evidence."
        found.append(Need(Condition.SUSPECTS, text, "They keep watching until you confirm.", {"view": "suspects"}))
    for destination in context.destination_names:
        if state.undelivered(destination):
            found += await _of_destination(context, event, state, destination)
    return most_pressing_first(found)


async def _of_destination(context: Context, event: Event, state: EventState, destination: str) -> list[Need]:
    bookmark, found = (await deliveries.load(context.db, event, destination)).bookmark, []
    subjects = [{"destination": destination}]
    if stuck := bookmark.stuck.values():
        text = f"{counted(len(stuck), 'notice is', 'notices are')} stuck at {destination}."
        cause = sentence(f"the latest cause: {max(stuck, key=lambda held: held.tried).cause}")
        advice = f"{cause} Fix that, or make the change there by hand and drop the notice."
        found.append(Need(Condition.STUCK, text, advice, {"view": "refusals"}, subjects))
    oldest = await outbox.notices(context.db, event, bookmark.next, 1)
    if oldest and _age(oldest[0]) > _DELIVERY_SECONDS:
        text = f"{counted(state.notices - bookmark.next, 'notice has', 'notices have')} not reached {destination}."
        cause = sentence(f"the cause: {bookmark.outage}") if bookmark.outage else "They are still being sent."
        advice = f"{cause} Pirates may still be watching, so cut them off by hand until it is repaired."
        found.append(Need(Condition.UNDELIVERED, text, advice, {"view": "disconnects"}, subjects))
    return found


def of_refusals(refusals: Sequence[dict[str, Any]]) -> Iterator[Need]:
    """`refusals` are newest first."""
    recent = [each for each in refusals if _age(each) <= _RECENT_SECONDS]
    for condition, (text, advice) in _REFUSALS.items():
        matching = [each for each in recent if _REASONS.get(each["reason"], Condition.REJECTED) is condition]
        if sum(each["count"] for each in matching) > (_MOST_CONFLICTS if condition is Condition.CONFLICTS else 0):
            latest = sentence(f"the latest: {matching[0]['cause']}")
            subjects = [{"reason": each["reason"]} for each in matching]
            yield Need(condition, text, f"{latest} {advice}", {"view": "refusals"}, subjects)


def _age(stamped: dict[str, Any]) -> float:
    return time.time() - seconds_of(stamped["time"])
