"""The facts of an event's report: each pirate feed, who was caught on it, and what happened next."""

from dataclasses import dataclass, field
from urllib.parse import urlsplit

from tracer_service.runtime.queries import source_table
from tracer_service.runtime.queries.feed_table import FeedTable
from tracer_service.runtime.queries.ledger import Ledger
from tracer_service.runtime.replica.inventory import InventoryItem
from tracer_service.store.connection.database import Database
from tracer_service.store.event import Event, seconds_of
from tracer_service.store.feeds import records
from tracer_service.store.sources import directory, reports
from tracer_service.store.sources.reports import Picture
from tracer_service.store.users import outbox
from tracer_service.store.users.outbox import Notice

_NOTICES_AT_ONCE = 1000


@dataclass
class CutOff:
    notice: Notice
    # Times are in seconds since the epoch.
    time: float
    reinstatement: Notice | None
    picture: Picture | None = None
    # The source's address when the picture was taken.
    address: str | None = None


@dataclass
class Restream:
    feed: str
    address: str | None = None
    reported: float | None = None
    # None if the restream never showed the programme.
    first_seen: float | None = None
    last_seen: float | None = None
    segments_read: int = 0
    picture: Picture | None = None
    # One of "on-air", "came-back", "stopped" (after its last disconnect) and "ended" (for no known reason).
    ending: str = "ended"
    cut_offs: list[CutOff] = field(default_factory=list)
    suspects: list[str] = field(default_factory=list)


@dataclass
class Facts:
    restreams: list[Restream]
    # Disconnects that were not based on watermark evidence.
    others: list[CutOff]


async def gather(db: Database, item: InventoryItem, ledger: Ledger, whole_addresses: bool) -> Facts:
    event, restreams = item.event, dict[str, Restream]()

    def address_of(sealed: str) -> str:
        address = directory.unsealed(event, sealed)
        parts = urlsplit(address.url)
        without_password = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        return without_password if whole_addresses else address.without_secrets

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
    for row in await source_table.rows(db, item, ledger):
        restream = restreams.setdefault(row.source.feed, Restream(row.source.feed))
        restream.address, restream.reported = address_of(row.source.sealed), seconds_of(row.source.added)
        restream.picture = await reports.latest_picture(db, event, restream.feed)
        restream.ending = "came-back" if row.came_back else restream.ending
    others = []
    for cut_off in await _cut_offs(db, event, ledger):
        if (found := restreams.get(cut_off.notice["feed"])) is None:
            others.append(cut_off)
            continue
        found.cut_offs.append(cut_off)
        # In observe mode, the picture belongs to the suspicion that the operator later confirmed.
        for notice in reversed(await _notices_up_to(db, event, ledger, cut_off.notice) if found.picture else []):
            if notice.get("cause") == "evidence":
                cut_off.picture = await reports.catch_picture(db, event, notice["id"])
                cut_off.address = address_of(cut_off.picture.sealed) if cut_off.picture else None
                break
    for case in ledger.suspects.values():
        if case.feed in restreams:
            restreams[case.feed].suspects.append(case.user)
    return Facts(sorted(restreams.values(), key=lambda each: each.first_seen or each.reported or 0), others)


async def _cut_offs(db: Database, event: Event, ledger: Ledger) -> list[CutOff]:
    undone_at = {case.place: ledger.reinstatement(case) for case in ledger.disconnects}
    places, notices = [*undone_at, *filter(None, undone_at.values())], dict[int | None, Notice]()
    for first in range(0, len(places), _NOTICES_AT_ONCE):
        some = places[first : first + _NOTICES_AT_ONCE]
        notices.update(zip(some, await outbox.notices_at(db, event, some), strict=True))
    return [CutOff(notices[at], seconds_of(notices[at]["time"]), notices.get(later)) for at, later in undone_at.items()]


async def _notices_up_to(db: Database, event: Event, ledger: Ledger, notice: Notice) -> list[Notice]:
    return await outbox.notices_at(db, event, ledger.places[notice["user"]][: notice["sequence"]])
