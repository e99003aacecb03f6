"""Finding the conditions that currently apply to an event, its feeds and the edges."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tracer_service.service.runtime.drill.links import LINKS
from tracer_service.service.runtime.queries import accounts, event_warnings, source_table
from tracer_service.service.runtime.queries.conditions import Condition, Need, counted, most_pressing_first, sentence
from tracer_service.service.runtime.queries.feed_table import FeedRow, FeedTable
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
    Condition.CONFLICTS: (
        "A feed has reported two different variants for one segment.",
        "Give each restream its own feed name.",
    ),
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
_EDGES_NAMED = 5
_STREAM_PAGE = {"view": "stream"}


async def of_event(
    context: Context,
    state: EventState,
    table: FeedTable,
    ledger: Ledger,
    refusals: Sequence[dict[str, Any]],
    edges: Mapping[str, Edge],
) -> list[Need]:
    event = table.item.event
    found = [*_of_feeds(table), *of_refusals(refusals), *_of_event_edges(event, state, edges)]
    found += await source_table.needs(context.db, table, state)
    for warning in event_warnings.of_event(event, state):
        place = {} if warning.condition is Condition.CAPACITY else _STREAM_PAGE
        found.append(Need(warning.condition, sentence(warning.fact), sentence(warning.remedy), place))
    if not state.is_over and (drill := table.item.drills.last_finished) and drill.failed:
        text = f"The last drill failed at this link: {sentence(LINKS[drill.failed])}"
        advice = f"{sentence(drill.cause)} Then run a drill again."
        found.append(Need(Condition.DRILL_FAILED, text, advice, _STREAM_PAGE))
    if stopped := rollbacks.why_stopped(event, state, context.config.memory_limit):
        found.append(Need(Condition.ENROLMENT_STOPPED, "New users are being turned away.", sentence(stopped)))
    if waiting := len(ledger.suspects):
        text = f"{counted(waiting, 'suspect waits', 'suspects wait')} for a decision."
        if shared := sum(case.feed is None for case in ledger.suspects.values()):
            text += f" {counted(shared, 'is', 'are')} suspected of a shared link, with no watermark evidence."
        doubtful = (user for user in ledger.suspects if user in ledger.once_banned or user in ledger.once_left)
        barred = sum(not each.can_watch for each in (await accounts.of_each(context.db, event, doubtful)).values())
        advice = "They keep watching until you confirm."
        if barred:
            advice = f"{counted(barred, 'is', 'are')} banned or no longer subscribed. Any others can watch meanwhile."
        found.append(Need(Condition.SUSPECTS, text, advice, {"view": "suspects"}))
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


def _of_feeds(table: FeedTable) -> Iterator[Need]:
    corrects = table.item.event.settings.revision_in_force > 1
    # The verb for one feed and for several, the rest of the sentence, and the advice.
    wording = {
        Condition.NO_OWNER: (
            "is",
            "are",
            "not being traced",
            "Nothing is lost. Add a replica, or raise TRACER_MEMORY_LIMIT.",
        ),
        Condition.ONLY_DISCARDS: (
            "has",
            "have",
            "only detections that cannot be scored",
            "Nobody can be caught there.",
        ),
        Condition.NO_SIGNAL: (
            "has",
            "have",
            "no signal",
            "Check that it shows this event, and that `tracer check-stream` finds your stream marked.",
        ),
        Condition.OUT_OF_STEP: (
            "is",
            "are",
            "out of step",
            "The service corrects that; you should still repair the detector."
            if corrects
            else "Nobody is caught until the detector is repaired.",
        ),
        Condition.BACKLOG: ("is", "are", "waiting to be traced", "Nothing is lost. If it lasts, add a replica."),
        Condition.FAR_FROM_HEAD: (
            "is",
            "are",
            f"far behind the head, {table.item.state.head:,}",
            "After a catch, detections up to the head are discarded. If the head is wrong, publish the correct one.",
        ),
        Condition.SILENT: (
            "has",
            "have",
            "gone silent, and no cut-off explains it",
            "Check the detector or the source. If the restream is gone for good, retire the feed. "
            f"If the match is over, run `tracer events end {table.item.event.name}`.",
        ),
    }
    for condition, (one, many, text, advice) in wording.items():
        # The filter "silent" would also list the feeds that were cut off.
        trouble = "went-silent" if condition is Condition.SILENT else condition.kind
        rows = table.select(trouble) if table.counts[trouble] else []
        if rows:
            place = {"show": trouble} | ({"feed": rows[0].feed} if len(rows) == 1 else {})
            said = f"{counted(len(rows), f'feed {one}', f'feeds {many}')} {text}."
            causes = _causes(rows) if condition is Condition.ONLY_DISCARDS else ""
            yield Need(condition, said, advice + causes, place, [{"feed": row.feed} for row in rows])


def _causes(rows: Sequence[FeedRow]) -> str:
    counts = Counter(row.why_unscored or "" for row in rows)
    if len(counts) == 1:
        return f" {sentence(*counts)}"
    return "".join(f" On {counted(count, 'feed', 'feeds')}, {cause}." for cause, count in counts.most_common())


def of_edges(edges: Mapping[str, Edge]) -> Iterator[Need]:
    if wrong := [name for name, edge in edges.items() if edge.state == "wrong-keys"]:
        text = f"{counted(len(wrong), 'edge refuses', 'edges refuse')} every new token: {_listed(wrong)}."
        advice = "Restart each with the service's TRACER_TOKEN_KEY_ID and token keys, or add those with --other-keys."
        yield Need(Condition.EDGE_KEYS, text, advice, subjects=[{"edge": name} for name in wrong])
    if down := [name for name, edge in edges.items() if edge.state == "down"]:
        text = f"{counted(len(down), 'edge has', 'edges have')} stopped reporting: {_listed(down)}."
        advice = (
            "Check the machine and its route to the service. If it is gone for good, run `tracer edges forget NAME`."
        )
        yield Need(Condition.EDGE_DOWN, text, advice, subjects=[{"edge": name} for name in down])


def _of_event_edges(event: Event, state: EventState, edges: Mapping[str, Edge]) -> Iterator[Need]:
    created = seconds_of(event.created)
    serving = {name: edge for name, edge in edges.items() if event.name in edge.events and edge.reported > created}
    if stale := [name for name, edge in serving.items() if edge.is_running and edge.events[event.name]["stale"]]:
        text = f"{counted(len(stale), 'edge has', 'edges have')} a stale revocation list: {_listed(stale)}."
        advice = "Disconnected users can still watch there. The edge's log says why it cannot refresh the list."
        yield Need(Condition.EDGE_STALE, text, advice, _STREAM_PAGE, [{"edge": name} for name in stale])
    if serving and not state.is_over and not any(edge.is_running for edge in edges.values()):
        last = max(serving, key=lambda name: serving[name].reported)
        advice = f"Start an edge or, if the match is over, run `tracer events end {event.name}`."
        yield Need(
            Condition.NO_EDGE, f"No edge is running, so nobody can watch. The last was {last}.", advice, _STREAM_PAGE
        )


def _listed(names: list[str]) -> str:
    named = ", ".join(names[:_EDGES_NAMED])
    return f"{named} and {len(names) - _EDGES_NAMED:,} more" if len(names) > _EDGES_NAMED else named
