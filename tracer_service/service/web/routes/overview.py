"""The overviews that the console polls. A reply's size does not grow with the number of feeds or disconnects."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from tracer_service.service.runtime.queries import needs
from tracer_service.service.runtime.queries.conditions import Need
from tracer_service.service.runtime.queries.feed_table import FeedRow, Order, State, Trouble
from tracer_service.service.runtime.queries.ledger import Ledger
from tracer_service.service.store import refusals
from tracer_service.service.store.event import Event, EventState, read_state
from tracer_service.service.store.replicas import edges
from tracer_service.service.store.sources import directory, watchers
from tracer_service.service.store.users import bans
from tracer_service.service.web.dependencies import READERS, TheContext, TheEvent
from tracer_service.service.web.indexes import TheFeedTable, TheIndexes, TheLedger
from tracer_service.service.web.routes.notices import First, PageSize, Part

router = APIRouter(tags=["overview"], dependencies=READERS)


class NeedReply(BaseModel):
    kind: str
    alert: str = Field(description="The name of its Prometheus alert, and of its entry in the runbook.")
    text: str
    advice: str
    place: Mapping[str, str] = Field(description="The fields of the console's URL that open the details.")


class EventSummary(BaseModel):
    event: str
    closed: str | None
    ended: bool = Field(description="Whether the match is over.")
    feeds: int
    disconnected: int
    suspects: int
    needs: list[NeedReply]


class ServiceOverview(BaseModel):
    events: list[EventSummary]
    needs: list[NeedReply]
    refusals: list[dict[str, Any]] = Field(description="Refusals of messages for events that do not exist.")


class Stream(BaseModel):
    head: int | None
    head_age_seconds: float | None = Field(description="Null once the stream has ended.")
    unmarked_since: str | None
    unmarked_cause: str


class EventOverview(EventSummary):
    settings: dict[str, Any] = Field(description="The current settings, including any changes.")
    bound: Literal["proven", "conditional", "none"]
    bound_note: str
    enrolled: int
    accusations: int
    sources: int
    watchers: int = Field(description="How many are running, for all events.")
    bans: int = Field(description="How many accounts are banned, from all events.")
    stream: Stream
    feed_counts: dict[str, int] = Field(description="How many feeds have each state, and each trouble.")
    last_detection: float | None
    refusals: list[dict[str, Any]]


class FeedPage(BaseModel):
    feeds: list[FeedRow]
    total: int = Field(description="The number of matching feeds, on all pages.")


@router.get("/overview")
async def read_service_overview(context: TheContext, indexes: TheIndexes) -> ServiceOverview:
    """Summarise every event, oldest first. The data is at most a few seconds old."""
    items, found = context.inventory.latest, await indexes.needs()
    events = []
    for item in items:
        ledger = await indexes.ledgers.of(item.event, item.state.notices)
        events.append(EventSummary(**_summary(item.event, item.state, ledger), needs=_replies(found[item.event.name])))
    return ServiceOverview(events=events, needs=_replies(found[""]), refusals=indexes.unknown_event_refusals)


@router.get("/events/{event}/overview")
async def read_event_overview(
    context: TheContext, event: TheEvent, ledger: TheLedger, table: TheFeedTable
) -> EventOverview:
    """Return the event's counts, and the conditions that need a person."""
    state = await read_state(context.db, event)
    refused = await refusals.recent(context.db, event)
    return EventOverview(
        **_summary(event, state, ledger),
        needs=_replies(await needs.of_event(context, state, table, ledger, refused, await edges.listed(context.db))),
        settings=state.settings.as_dict() | {"revision": event.settings.revision_in_force},
        bound=event.scheme.guarantee.bound,
        bound_note=event.scheme.guarantee.note,
        enrolled=state.enrolled,
        accusations=len(ledger.disconnects),
        sources=sum(not each.removed for each in (await directory.of_event(context.db, event)).values()),
        watchers=len(await watchers.live(context.db)),
        bans=await bans.count(context.db),
        stream=Stream(
            head=state.head if state.head >= 0 else None,
            head_age_seconds=state.head_age,
            unmarked_since=state.unmarked_since,
            unmarked_cause=state.unmarked_cause,
        ),
        feed_counts=table.counts,
        last_detection=table.last_detection,
        refusals=refused,
    )


@router.get("/events/{event}/feed-table")
async def read_feed_table(
    table: TheFeedTable,
    show: Annotated[Literal[State, Trouble] | None, Query(description="Only feeds in this state or trouble.")] = None,
    q: Part = "",
    sort: Order = "state",
    descending: bool = False,
    start: First = 0,
    count: PageSize = 25,
) -> FeedPage:
    """A page of feeds. By default those in trouble come first, then those on air."""
    rows = table.select(show, q, sort, descending)
    return FeedPage(feeds=rows[start : start + count], total=len(rows))


def _summary(event: Event, state: EventState, ledger: Ledger) -> dict[str, Any]:
    return {
        "event": event.name,
        "closed": state.closed,
        "ended": state.is_over,
        "feeds": len(state.feeds),
        "disconnected": len(ledger.cut_off),
        "suspects": len(ledger.suspects),
    }


def _replies(found: list[Need]) -> list[NeedReply]:
    return [
        NeedReply(
            kind=need.condition.kind, alert=need.condition.alert, text=need.text, advice=need.advice, place=need.place
        )
        for need in found
    ]
