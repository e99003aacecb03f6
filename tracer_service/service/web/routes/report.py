"""The report for the rights holder: one HTML page that needs no other file."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Annotated

from fastapi import APIRouter, Query
from fastapi.responses import Response

from tracer_service.service.runtime.queries import report
from tracer_service.service.runtime.queries.report import Facts
from tracer_service.service.runtime.replica.loops import paced
from tracer_service.service.store.event import Event, EventState, seconds_of
from tracer_service.service.web.callers import Role
from tracer_service.service.web.dependencies import READERS, TheCaller, TheContext, TheEvent
from tracer_service.service.web.indexes import TheIndexes, TheLedger
from tracer_service.service.web.long_lists import in_pieces
from tracer_service.service.web.pages import PAGES

router = APIRouter(tags=["overview"], dependencies=READERS)


_PAGE = PAGES.get_template("report.html")


# With an HTML response class, OpenAPI would describe the errors as HTML too.
@router.get("/events/{event}/report", response_class=Response, responses={200: {"content": {"text/html": {}}}})
async def write_report(
    context: TheContext,
    caller: TheCaller,
    event: TheEvent,
    indexes: TheIndexes,
    ledger: TheLedger,
    pseudonyms: Annotated[bool, Query(description="Replace account ids, and leave out operators' notes.")] = False,
    pictures: Annotated[int, Query(ge=0, le=1 << 30, description="The most pictures, of about 20 kB each.")] = 200,
) -> Response:
    """The pirate feeds, the accounts caught, the time to each cut-off, and the guarantee."""
    table = await indexes.feed_tables.fresh(event, ledger)
    item = table.item
    facts = await report.gather(context.db, table, ledger, caller.role is not Role.READER, pictures)

    def account(user: str) -> str:
        return f"account-{event.opaque_id(f'pseudonym {user}')[:10]}" if pseudonyms else user

    timeline = [entry async for entry in paced(_timeline(event, item.state, facts, account))]
    page = _PAGE.generate_async(
        traced=[one for each in facts.restreams for one in each.cut_offs],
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
    feeds = [feed for each in facts.restreams for feed in each.feeds]
    for address in (*(one for feed in feeds for one in feed.addresses), *facts.unread):
        yield seconds_of(address.added), "Address reported", address.feed, ""
        if address.removed:
            yield seconds_of(address.removed), "Address no longer watched", address.feed, ""
    for feed in feeds:
        yield feed.first_seen, "First seen showing the programme", feed.name, ""
        if not feed.is_on_air:
            yield feed.last_seen, "Last seen showing the programme", feed.name, ""
    for ban in facts.bans:
        yield seconds_of(ban.time), "Account banned", "", account(ban.user)
        if ban.lifted:
            yield seconds_of(ban.lifted), "Ban lifted", "", account(ban.user)
    if state.ended:
        yield state.ended, "The match ended", "", ""
    for cut_off in (*(one for each in facts.restreams for one in each.cut_offs), *facts.others):
        user = account(cut_off.notice["user"])
        yield cut_off.time, "Account cut off", cut_off.notice["feed"] or "", user
        if cut_off.reinstatement:
            yield seconds_of(cut_off.reinstatement["time"]), "Account reinstated", "", user
    if state.closed:
        yield seconds_of(state.closed), "The event was closed", "", ""
