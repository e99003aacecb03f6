"""The facts of a takedown notice. It goes to a stranger, so it has no account, no token and no name that we chose."""

import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from tracer_service.protocol.tokens import holder_in
from tracer_service.service.runtime.queries import addresses, source_table
from tracer_service.service.runtime.queries.addresses import Address
from tracer_service.service.runtime.queries.feed_table import FeedTable
from tracer_service.service.runtime.queries.ledger import Ledger
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import Conflict, NotFound
from tracer_service.service.store.event import Event
from tracer_service.service.store.sources import directory, reports
from tracer_service.service.store.sources.reports import Picture, Sighting


@dataclass(frozen=True)
class Stream:
    url: str
    # The host, and the port if the address has one.
    server: str
    # The page that plays it, if that is known.
    page: str | None
    sighting: Sighting


@dataclass(frozen=True)
class Takedown:
    streams: list[Stream]
    picture: Picture | None
    # The address in the picture, and whether our picture beside it is of the same moment.
    pictured: str
    is_same_moment: bool


async def of_source(db: Database, table: FeedTable, ledger: Ledger, feed: str) -> Takedown:
    """The notice for a source, with the other addresses of its restream on the same servers."""
    event, rows = table.item.event, {row.source.feed: row for row in await source_table.rows(db, table)}
    if feed not in rows:
        raise NotFound(f"event {event.name} has no source named {feed!r:.80}")
    own = _seen(event, addresses.of_source(rows[feed]))
    if not own:
        raise Conflict(f"source {feed!r:.80} has not been seen to show the programme, so there is nothing to claim")
    related = (rows[name] for name in table.restreams[feed].feeds if name in rows) if rows[feed].restream else ()
    others = _seen(event, [each for row in related if row.source.feed != feed for each in addresses.of_source(row)])
    # A notice goes to whoever hosts a server, and another server's addresses are not theirs to remove.
    hosts = {_host(each) for each in own}
    streams = own + [each for each in others if _host(each) in hosts]

    # The latest picture will not do, because the address may show something else by now.
    newest_first = [each.sighting.fingerprint for each in reversed(own)]
    same_moment = [reports.sighting_id("reading", each) for each in newest_first]
    same_moment += [notice for _, notice in ledger.catches.get(feed, [])[:1]]
    for key in (*same_moment, *(reports.sighting_id("no-mark", each) for each in newest_first)):
        if picture := await reports.catch_picture(db, event, key):
            pictured = _public(directory.unsealed(event, picture.sealed).url)
            return Takedown(streams, picture, pictured, key in same_moment)
    return Takedown(streams, None, "", False)


def _seen(event: Event, found: list[Address]) -> list[Stream]:
    streams = []
    for each in found:
        if each.sighting:
            address = directory.unsealed(event, each.sealed)
            page = next((value for name, value in address.headers.items() if name.lower() == "referer"), None)
            if each.sighting.found:
                address, page = directory.unsealed(event, each.sighting.found), address.url
            server = urlsplit(address.url).netloc.rpartition("@")[2].lower()
            streams.append(Stream(_public(address.url), server, page and _public(page), each.sighting))
    return streams


def _host(stream: Stream) -> str | None:
    return urlsplit(f"//{stream.server}").hostname


def _public(url: str) -> str:
    """The address without its password. One that holds a subscriber's token loses its path and query too."""
    scheme, separator, rest = url.partition("://")
    server = re.split("[/?#]", rest)[0]
    start = f"{scheme}{separator}{server.rpartition('@')[2]}"
    if holder_in(url):
        return f"{start}/…" if separator else "…"
    return start + rest[len(server) :]
