"""Feeds: their counts, their score paths, and replaying them."""

import asyncio
from collections.abc import Mapping
from dataclasses import asdict
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request
from pydantic import Field

from tracer_service.protocol.bus.messages import Refusal, to_detection
from tracer_service.service.runtime.queries import accounts, recording_table, replay, score_paths, scores
from tracer_service.service.runtime.queries.feed_table import State
from tracer_service.service.runtime.queries.restreams import Effect
from tracer_service.service.runtime.replica import wakeups
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.event import Event, Feed, read_state
from tracer_service.service.store.feeds import feed_log, records
from tracer_service.service.store.feeds.status import status_of
from tracer_service.service.store.users import roster
from tracer_service.service.store.users.rules import Status
from tracer_service.service.web.dependencies import ADMIN, OPERATORS, READERS, FeedName, TheContext, TheEvent
from tracer_service.service.web.indexes import TheFeedTable
from tracer_service.service.web.schemas import FeedList, FeedReply, Leader, ReplayRequest, SignalReply, UserState
from tracer_service.system.log import Log
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.feed.signal import Signal, biases_vary
from tracer_service.tracing.history.milestones import NewChapter

log = Log(__name__)
router = APIRouter(prefix="/events/{event}", tags=["feeds"])


class FeedDetails(FeedReply):
    state: State
    seconds_needed: int | None = Field(description="Until it has a catch: how much more video one account needs.")
    statuses: dict[str, Status] = Field(description="The present status of each user in `accused`.")
    states: dict[str, UserState]
    effect: Effect | None = Field(description="What the feed did after the latest cut-off of one of its accounts.")
    same_restream: list[str] = Field(description="The other feeds that carry the same accounts.")
    why_unscored: str | None = Field(description="The cause, if the feed has scored nothing for long.")


@router.get("/feeds", dependencies=READERS)
async def list_feeds(context: TheContext, event: TheEvent) -> FeedList:
    feeds = (await read_state(context.db, event)).feeds.values()
    return FeedList(feeds=await asyncio.gather(*(_reply(context, feed) for feed in feeds)))


@router.get("/feeds/{feed}", dependencies=READERS)
async def read_feed(
    context: TheContext,
    table: TheFeedTable,
    event: TheEvent,
    name: FeedName,
    recent: Annotated[
        bool, Query(description="List only recently accused users, which stays fast for an old feed.")
    ] = False,
) -> FeedDetails:
    """Return a consistent view of the detections traced so far. The reply is 404 until the feed has a detection."""
    feed = await scores.find_feed(context, event, name)
    reply = await _reply(context, feed, recent)
    row, restream = next((row for row in table.rows if row.feed == name), None), table.restreams.get(name)
    users = await accounts.of_each(context.db, event, reply.accused)
    return FeedDetails(
        **vars(reply),
        seconds_needed=await recording_table.seconds_needed(event, reply.scored, reply.catches),
        # A feed that is not in the table yet has only just had its first detection.
        state=row.state if row else "on-air",
        statuses={user: users[user].standing.status if user in users else "active" for user in reply.accused},
        states={user: each.state for user, each in users.items()},
        effect=row.effect if row else None,
        same_restream=[each for each in restream.feeds if each != name] if restream else [],
        why_unscored=row.why_unscored if row else None,
    )


@router.get("/feeds/{feed}/paths", dependencies=READERS)
async def read_paths(
    context: TheContext, event: TheEvent, name: FeedName, points: Annotated[int, Query(ge=10, le=2000)] = 400
) -> dict[str, Any]:
    """The score paths of the leaders and the accused, with the boundary and the tainted stretches."""
    view = await scores.view_feed(context, await scores.find_feed(context, event, name))
    chart = await asyncio.to_thread(score_paths.chart, view, points)
    users = await roster.names(context.db, event, [path.row for path in chart.paths])
    named = [
        {"user": user, "accused": path.accused, "points": path.points}
        for user, path in zip(users, chart.paths, strict=True)
    ]
    times = [pair for pair in await records.times(context.db, view.feed) if chart.first <= pair[0] < chart.places - 1]
    if chart.places and view.status.last_detection and not view.status.backlog:
        times.append((chart.places - 1, view.status.last_detection))
    return vars(chart) | {"paths": named, "times": times}


@router.post("/feeds/{feed}/retire", dependencies=OPERATORS)
async def retire_feed(context: TheContext, event: TheEvent, name: FeedName) -> FeedReply:
    """Permanently refuse the feed's new detections. Stored detections are still traced, and remain readable."""
    feed = await scores.find_feed(context, event, name)
    await feed_log.retire(context.db, feed, traced=not (await status_of(context.db, feed)).backlog)
    context.wakeups.announce(wakeups.unowned(feed))
    log.info("feed retired", event=event.name, feed=name)
    return await _reply(context, feed)


@router.post("/replay", dependencies=ADMIN)
async def replay_feed(context: TheContext, event: TheEvent, body: ReplayRequest, request: Request) -> dict[str, Any]:
    """Trace a feed's log, or the given detections, from scratch. Nobody is disconnected."""
    if body.feed is not None and body.detections is None:
        feed = await scores.find_feed(context, event, body.feed)
        result = await replay.of_log(context, feed, request.is_disconnected)
    elif body.detections is not None and body.feed is None:
        detections = await asyncio.to_thread(_detections, event, body.detections)
        result = await replay.of_detections(context, event, detections, request.is_disconnected)
    else:
        raise HTTPException(422, "give either feed or detections")
    users = await roster.names(context.db, event, [finding.row for finding in result.findings])
    accusations = [
        {"user": user, "segment": finding.segment, "score": finding.score, "threshold": finding.threshold}
        for user, finding in zip(users, result.findings, strict=True)
    ]
    signal = result.signal and asdict(result.signal)
    return _counts(result.outcomes) | {
        "signal": signal,
        "accusations": accusations,
        "agrees_with_record": result.agrees,
    }


def _detections(event: Event, entries: list[Any]) -> list[Detection]:
    detections = []
    for index, entry in enumerate(entries):
        try:
            detections.append(to_detection(entry, event.code.length, event.code.variants))
        except Refusal as refusal:
            raise HTTPException(422, f"detection {index}: {refusal}") from None
    return detections


def _counts(outcomes: Mapping[Outcome, int]) -> dict[str, Any]:
    return {
        "scored": outcomes[Outcome.SCORED],
        "tainted": outcomes[Outcome.TAINTED],
        "erased": outcomes[Outcome.ERASED],
        "duplicates": outcomes[Outcome.DUPLICATE] + outcomes[Outcome.CONFLICT],
        "conflicts": outcomes[Outcome.CONFLICT],
        "unused": outcomes[Outcome.UNUSED],
    }


async def _reply(context: Context, feed: Feed, recent: bool = False) -> FeedReply:
    view = await scores.view_milestones(context, feed, recent)
    status, state, leaders = view.status, view.record.milestone_state(), dict(view.status.summary.leaders)
    # Skip NewChapter milestones: applying them would drop users who were accused long ago from the list.
    for milestone in (milestone for milestone in view.record.milestones if not isinstance(milestone, NewChapter)):
        state.apply(milestone)
    users = await roster.names(context.db, feed.event, [*leaders, *state.accused])
    signal = status.summary.signal or (Signal() if biases_vary(feed.event.code) else None)
    return FeedReply(
        feed=feed.name,
        **_counts(status.outcomes),
        tainted_through=state.tainted_through if state.tainted_through >= 0 else None,
        segment=status.summary.segment if status.summary.segment >= 0 else None,
        signal=None if signal is None else SignalReply(**asdict(signal)),
        accused=users[len(leaders) :],
        backlog=status.backlog,
        last_detection=status.last_detection,
        threshold=status.summary.threshold or feed.event.scheme.threshold,
        leaders=[Leader(user=user, score=score) for user, score in zip(users, leaders.values(), strict=False)],
        catches=state.epoch,
        owner=status.owner,
        retired=status.retired,
    )
