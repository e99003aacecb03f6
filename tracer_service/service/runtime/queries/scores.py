"""Users' scores and evidence, computed from the stored records so that any replica can answer."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tracer_service.service.runtime.pipeline import verdicts
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.errors import NotFound, Unconfirmed
from tracer_service.service.store.event import Event, Feed, read_state
from tracer_service.service.store.feeds import records
from tracer_service.service.store.feeds.retention import chapters_of_evidence
from tracer_service.service.store.feeds.status import FeedStatus, status_of
from tracer_service.service.store.users import roster, standings
from tracer_service.service.store.users.outbox import Notice
from tracer_service.service.store.users.rules import Standing
from tracer_service.tracing import evidence
from tracer_service.tracing.feed.log import chapter_of
from tracer_service.tracing.feed.record import Record
from tracer_service.tracing.history.milestones import Finding, Reinstatement
from tracer_service.tracing.schemes.base import Verdict

_FEEDS_AT_ONCE = 32


@dataclass(frozen=True)
class FeedView:
    feed: Feed
    status: FeedStatus
    record: Record

    def review(self, standing: Standing) -> Verdict:
        """Compute the user's exact score. This is slow, so call it outside the event loop."""
        event, found = self.feed.event, standing.finding
        history = self.record.history(event.code)
        finding = history.accused.get(standing.row)
        too_far_back = history.is_accused(standing.row) and not (finding and history.has_steps_of(finding))
        if too_far_back and found and found["feed"] == self.feed.name:
            return Verdict(np.array([found["score"]]), np.array([found["threshold"]]))
        return event.scheme.review(event.code, history, standing.row)


async def find_feed(context: Context, event: Event, name: str) -> Feed:
    feed = (await read_state(context.db, event)).feeds.get(name)
    if feed is None:
        raise NotFound(f"event {event.name} has had no detection from feed {name!r:.140}")
    return feed


async def view_feed(context: Context, feed: Feed) -> FeedView:
    """Read the feed's record, from the first step that look-ups and charts show."""
    return await _view(context, feed, *await records.read(context.db, feed, lambda status: status.summary.shown_from))


async def view_milestones(context: Context, feed: Feed, recent: bool) -> FeedView:
    """Read the feed's milestones without its journal. With `recent`, skip those older than what charts show."""
    first = (await status_of(context.db, feed)).summary.shown_from if recent else 0
    return await _view(
        context, feed, *await records.read_milestones(context.db, feed, chapter_of(feed.event.scheme, first))
    )


async def review_user(context: Context, event: Event, row: int) -> dict[str, Verdict]:
    feeds, reviews = list((await read_state(context.db, event)).feeds.values()), dict[str, Verdict]()
    [user] = await roster.names(context.db, event, [row])
    standing, _ = await standings.look_up(context.db, event, user)

    def review(views: list[FeedView]) -> dict[str, Verdict]:
        return {view.feed.name: view.review(standing) for view in views}

    for first in range(0, len(feeds), _FEEDS_AT_ONCE):
        views = await asyncio.gather(*(view_feed(context, feed) for feed in feeds[first : first + _FEEDS_AT_ONCE]))
        reviews |= await asyncio.to_thread(review, views)
    return reviews


async def export_evidence(
    context: Context, event: Event, user: str, feed_name: str | None, notice: Notice | None = None
) -> dict[str, Any]:
    """Export the evidence behind `notice`, or else of the latest finding. The feed defaults to the user's accuser."""
    standing, _ = await standings.look_up(context.db, event, user)
    if standing.finding is None:
        raise NotFound(f"no feed has accused user {user!r:.80}, so there is no evidence")
    feed = await find_feed(context, event, feed_name or standing.finding["feed"])
    _, record = await records.read_milestones(context.db, feed)
    findings = [
        milestone for milestone in record.milestones if isinstance(milestone, Finding) and milestone.row == standing.row
    ]
    if notice:
        findings = [each for each in findings if (each.segment, each.score) == (notice["segment"], notice["score"])]
    if not findings:
        raise NotFound(f"feed {feed.name!r} has not accused user {user!r:.80}")
    _, record = await records.read_chapters(context.db, feed, chapters_of_evidence(feed, findings[-1]))
    names = {"event": event.name, "feed": feed.name, "user": user}
    return await asyncio.to_thread(evidence.export, event.scheme, event.code, event.key, record, findings[-1], names)


async def _view(context: Context, feed: Feed, status: FeedStatus, record: Record) -> FeedView:
    # Ignore a write that the Redis replicas have not confirmed. The feed's owner retries it, so a reader need not.
    with suppress(Unconfirmed):
        if record.milestones_before <= status.announced:
            await verdicts.announce(context, feed, record, status.announced)
    # The feed applies a pardon only with its next detection. Add pending ones here, so that readers see them at once.
    waiting = (await standings.actions(context.db, feed.event))[status.position.actions :]
    pardons = (Reinstatement(action.row, status.steps, True) for action in waiting if action.kind == "pardon")
    return FeedView(feed, status, replace(record, milestones=(*record.milestones, *pardons)))
