"""Answers computed from the stored records alone, so that any replica can give them."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from tracer_service.runtime.pipeline import verdicts
from tracer_service.runtime.replica.context import Context
from tracer_service.store.errors import NotFound, Unconfirmed
from tracer_service.store.event import Event, Feed, read_state
from tracer_service.store.feeds import records
from tracer_service.store.feeds.records import FeedStatus
from tracer_service.store.users import standings
from tracer_service.tracing import evidence
from tracer_service.tracing.feed.record import Outcome, Record
from tracer_service.tracing.history import Finding, History, Reinstatement
from tracer_service.tracing.schemes.base import Verdict


@dataclass(frozen=True)
class FeedView:
    feed: Feed
    status: FeedStatus
    record: Record

    @property
    def marked(self) -> History:
        """A history of the marks alone, which needs no journal."""
        return self.record.history(self.feed.event.code, steps=0)

    def review(self, rows: list[int]) -> list[Verdict]:
        """Exact scores. It needs the journal, and takes a while: call it off the event loop."""
        event = self.feed.event
        history = self.record.history(event.code)
        return [event.scheme.review(event.code, history, row) for row in rows]


async def find_feed(context: Context, event: Event, name: str) -> Feed:
    feed = (await read_state(context.db, event)).feeds.get(name)
    if feed is None:
        raise NotFound(f"event {event.name} has had no detection from feed {name!r:.140}")
    return feed


async def view_feed(context: Context, feed: Feed, journal: bool = True) -> FeedView:
    status, record = await records.read(context.db, feed, journal)
    # The feed's owner goes on waiting for the replicas; a reader need not.
    with suppress(Unconfirmed):
        await verdicts.announce(context, feed, record.marks, status.announced)
    # The feed meets a pardon with its next detection; readers should see it at once.
    waiting = await standings.actions(context.db, feed.event, status.position.actions)
    step = status.outcomes[Outcome.SCORED]
    pardons = (Reinstatement(action.row, step, True) for action in waiting if action.kind == "pardon")
    return FeedView(feed, status, replace(record, marks=(*record.marks, *pardons)))


async def review_user(context: Context, event: Event, row: int) -> dict[str, Verdict]:
    reviews = {}
    for name, feed in (await read_state(context.db, event)).feeds.items():
        view = await view_feed(context, feed)
        [reviews[name]] = await asyncio.to_thread(view.review, [row])
    return reviews


async def export_evidence(context: Context, event: Event, user: str, feed_name: str | None) -> dict[str, Any]:
    """The latest finding against the user in this feed, by default the one that accused them."""
    standing, _ = await standings.look_up(context.db, event, user)
    if standing.finding is None:
        raise NotFound(f"no feed has accused user {user!r:.80}, so there is no evidence")
    feed = await find_feed(context, event, feed_name or standing.finding["feed"])
    _, record = await records.read(context.db, feed)
    findings = [mark for mark in record.marks if isinstance(mark, Finding) and mark.row == standing.row]
    if not findings:
        raise NotFound(f"feed {feed.name!r} has not accused user {user!r:.80}")
    names = {"event": event.name, "feed": feed.name, "user": user}
    return await asyncio.to_thread(evidence.export, event.scheme, event.code, event.key, record, findings[-1], names)
