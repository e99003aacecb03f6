"""The report for the rights holder: one HTML page that needs no other file."""

import math
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import jinja2
from fastapi import APIRouter, Query
from fastapi.responses import Response

from tracer_service.service.runtime.queries import report
from tracer_service.service.runtime.queries.report import Facts
from tracer_service.service.runtime.replica.inventory import read_item
from tracer_service.service.runtime.replica.loops import paced
from tracer_service.service.store.event import Event, EventState, seconds_of
from tracer_service.service.web.callers import Role
from tracer_service.service.web.dependencies import READERS, TheCaller, TheContext, TheEvent
from tracer_service.service.web.indexes import TheLedger
from tracer_service.service.web.long_lists import in_pieces

router = APIRouter(tags=["overview"], dependencies=READERS)


def _duration(seconds: float) -> str:
    minutes, rest = divmod(max(round(seconds), 0), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min {rest} s" if minutes else f"{rest} s"


def _moment(when: float | str) -> str:
    seconds = seconds_of(when) if isinstance(when, str) else when
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S")


_PAGES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parents[1] / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    enable_async=True,
)
_PAGES.filters |= {"duration": _duration, "moment": _moment, "count": "{:,}".format}
_PAGE = _PAGES.get_template("report.html")


# With an HTML response class, OpenAPI would describe the errors as HTML too.
@router.get("/events/{event}/report", response_class=Response, responses={200: {"content": {"text/html": {}}}})
async def write_report(
    context: TheContext,
    caller: TheCaller,
    event: TheEvent,
    ledger: TheLedger,
    pseudonyms: Annotated[bool, Query(description="Replace account ids, and leave out operators' notes.")] = False,
    pictures: Annotated[int, Query(ge=0, le=1 << 30, description="The most pictures, of about 20 kB each.")] = 200,
) -> Response:
    """The pirate feeds, the accounts caught, the time to each cut-off, and the guarantee."""
    item = await read_item(context.db, event)
    facts = await report.gather(context.db, item, ledger, caller.role is not Role.READER, pictures)

    def account(user: str) -> str:
        return f"account-{event.opaque_id(f'pseudonym {user}')[:10]}" if pseudonyms else user

    timeline = [entry async for entry in paced(_timeline(event, item.state, facts, account))]
    page = _PAGE.generate_async(
        traced=[one for each in facts.restreams if each.first_seen for one in each.cut_offs],
        event=event,
        state=item.state,
        facts=facts,
        account=account,
        pseudonyms=pseudonyms,
        timeline=sorted(timeline, key=lambda entry: entry[0]),
        odds=math.floor(1 / item.state.settings.epsilon + 1e-6),
        written=time.time(),
    )
    return await in_pieces(page, "text/html")


def _timeline(
    event: Event, state: EventState, facts: Facts, account: Callable[[str], str]
) -> Iterator[tuple[float, str, str, str]]:
    """Yield the report's timeline, as (time, what happened, feed, account)."""
    yield seconds_of(event.created), "The event was set up", "", ""
    for each in facts.restreams:
        if each.reported:
            yield each.reported, "Address reported", each.feed, ""
        if each.first_seen:
            yield each.first_seen, "First seen showing the programme", each.feed, ""
        if each.last_seen and each.ending != "on-air":
            yield each.last_seen, "Last seen showing the programme", each.feed, ""
    for cut_off in (*(one for each in facts.restreams for one in each.cut_offs), *facts.others):
        user = account(cut_off.notice["user"])
        yield cut_off.time, "Account cut off", cut_off.notice["feed"] or "", user
        if cut_off.reinstatement:
            yield seconds_of(cut_off.reinstatement["time"]), "Account reinstated", "", user
    if state.closed:
        yield seconds_of(state.closed), "The event was closed", "", ""
