"""The facts of an event's report: each pirate feed, who was caught on it, and what happened next."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import urlsplit

from tracer_service.service.runtime.queries import source_table
from tracer_service.service.runtime.queries.feed_table import FeedTable
from tracer_service.service.runtime.queries.ledger import Ledger
from tracer_service.service.runtime.replica.inventory import InventoryItem
from tracer_service.service.runtime.replica.loops import paced
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event, seconds_of
from tracer_service.service.store.feeds import records
from tracer_service.service.store.sources import directory, reports
from tracer_service.service.store.sources.reports import Picture
from tracer_service.service.store.users import outbox
from tracer_service.service.store.users.outbox import Notice

_NOTICES_AT_ONCE = 250
# Fetches a picture, with the source's address at that time. Pictures are large, so each is read only as it is written.
LazyPicture = Callable[[], Awaitable[tuple[Picture, str] | None]]


@dataclass
class CutOff:
    notice: Notice
    # Times are in seconds since the epoch.
    time: float
    reinstatement: Notice | None
    picture: LazyPicture | None = None


@dataclass
class Restream:
    feed: str
    address: str | None = None
    reported: float | None = None
    # None if the restream never showed the programme.
    first_seen: float | None = None
    last_seen: float | None = None
    segments_read: int = 0
    picture: LazyPicture | None = None
    # One of "on-air", "came-back", "stopped" (after its last disconnect) and "ended" (for no known reason).
    ending: str = "ended"
    cut_offs: list[CutOff] = field(default_factory=list)
    suspects: list[str] = field(default_factory=list)


@dataclass
class Facts:
    restreams: list[Restream]
    # Disconnects that were not based on watermark evidence.
    others: list[CutOff]
    pictures_left_out: int


async def gather(db: Database, item: InventoryItem, ledger: Ledger, whole_addresses: bool, most_pictures: int) -> Facts:
    event, restreams = item.event, dict[str, Restream]()

    def address_of(sealed: str) -> str:
        address = directory.unsealed(event, sealed)
        parts = urlsplit(address.url)
        without_password = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        return without_password if whole_addresses else address.without_secrets

    async def fetched(read: Callable[..., Awaitable[Picture | None]], name: str) -> tuple[Picture, str] | None:
        picture = await read(db, event, name)
        return (picture, address_of(picture.sealed)) if picture else None

    pictured_feeds, pictured_notices = await reports.pictured(db, event)
    on_air = {row.feed for row in FeedTable(item).select("on-air")}
    for feed, status in item.feeds:
        first = status.first_detection or min((time for _, time in await records.times(db, feed)), default=None)
        restream = restreams[feed.name] = Restream(
            feed.name, last_seen=status.last_detection, segments_read=status.steps
        )
        restream.first_seen = first or status.last_detection
        if feed.name in on_air:
            restream.ending = "on-air"
        elif ledger.explains_stop(feed.name, status.last_detection or 0):
            restream.ending = "stopped"
    async for row in paced(await source_table.rows(db, item, ledger)):
        restream = restreams.setdefault(row.source.feed, Restream(row.source.feed))
        restream.address, restream.reported = address_of(row.source.sealed), seconds_of(row.source.added)
        restream.ending = "came-back" if row.came_back else restream.ending
    others = []
    async for cut_off in paced(await _cut_offs(db, event, ledger)):
        if (found := restreams.get(cut_off.notice["feed"])) is None:
            others.append(cut_off)
            continue
        found.cut_offs.append(cut_off)
        if (
            found.feed in pictured_feeds
            and (catch := await _catch(db, event, ledger, cut_off.notice)) in pictured_notices
        ):
            cut_off.picture = partial(fetched, reports.catch_picture, catch)
    for case in ledger.suspects.values():
        if case.feed in restreams:
            restreams[case.feed].suspects.append(case.user)
    ordered = sorted(restreams.values(), key=lambda each: each.first_seen or each.reported or 0)
    for each in ordered:
        if each.first_seen and each.feed in pictured_feeds and not any(one.picture for one in each.cut_offs):
            each.picture = partial(fetched, reports.latest_picture, each.feed)
    return Facts(ordered, others, _limit_pictures(ordered, most_pictures))


def _limit_pictures(restreams: list[Restream], most: int) -> int:
    """Keep each feed's first picture, then each feed's second, and so on. Return how many are left out."""
    ranked: list[tuple[int, Restream | CutOff]] = []
    for each in restreams:
        shown: list[Restream | CutOff] = [each, *each.cut_offs]
        ranked += enumerate(one for one in shown if one.picture)
    for _, one in (surplus := sorted(ranked, key=lambda pair: pair[0])[most:]):
        one.picture = None
    return len(surplus)


async def _cut_offs(db: Database, event: Event, ledger: Ledger) -> list[CutOff]:
    undone_at = {case.place: ledger.reinstatement(case) for case in ledger.disconnects}
    places, notices = [*undone_at, *filter(None, undone_at.values())], dict[int | None, Notice]()
    for first in range(0, len(places), _NOTICES_AT_ONCE):
        some = places[first : first + _NOTICES_AT_ONCE]
        notices.update(zip(some, await outbox.notices_at(db, event, some), strict=True))
    return [
        CutOff(notices[at], seconds_of(notices[at]["time"]), notices.get(later))
        async for at, later in paced(undone_at.items())
    ]


async def _catch(db: Database, event: Event, ledger: Ledger, disconnect: Notice) -> str:
    """The id of the notice that has a disconnect's picture. In observe mode, it is the suspicion that was confirmed."""
    notices = [disconnect]
    if disconnect.get("cause") != "evidence":
        notices = await outbox.notices_at(db, event, ledger.places[disconnect["user"]][: disconnect["sequence"]])
    return next((each["id"] for each in reversed(notices) if each.get("cause") == "evidence"), "")
