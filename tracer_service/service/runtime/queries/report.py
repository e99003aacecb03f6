"""The facts of an event's report: each restream, who was caught on it, and what happened next."""

from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import urlsplit

from tracer_service.service.runtime.queries import accounts, addresses, restreams, source_table
from tracer_service.service.runtime.queries.addresses import Address
from tracer_service.service.runtime.queries.feed_table import FeedTable
from tracer_service.service.runtime.queries.ledger import Ledger
from tracer_service.service.runtime.queries.restreams import Effect
from tracer_service.service.runtime.replica.loops import paced
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event, seconds_of
from tracer_service.service.store.feeds import records
from tracer_service.service.store.sources import directory, reports
from tracer_service.service.store.sources.reports import Picture
from tracer_service.service.store.users import bans, outbox
from tracer_service.service.store.users.bans import BanPeriod
from tracer_service.service.store.users.outbox import Notice
from tracer_service.service.store.users.rules import State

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


@dataclass(frozen=True)
class Reported:
    """An address that an operator added."""

    feed: str
    url: str
    added: str
    removed: str | None
    # Whether it showed what looked like the programme, even if no mark was read.
    was_seen: bool


@dataclass
class SeenFeed:
    name: str
    first_seen: float
    last_seen: float
    segments_read: int
    is_on_air: bool
    addresses: list[Reported]


@dataclass
class Restream:
    feeds: list[SeenFeed]
    # What the restream did after its latest cut-off, and the time of that.
    effect: Effect | None
    effect_of: float | None
    picture: LazyPicture | None = None
    cut_offs: list[CutOff] = field(default_factory=list)
    # The accounts that were traced on it and never disconnected for that, with their present states.
    others: dict[str, State] = field(default_factory=dict)

    @property
    def first_seen(self) -> float:
        return min(each.first_seen for each in self.feeds)

    @property
    def last_seen(self) -> float:
        return max(each.last_seen for each in self.feeds)

    @property
    def is_on_air(self) -> bool:
        return any(each.is_on_air for each in self.feeds)

    @property
    def urls(self) -> list[str]:
        return [address.url for each in self.feeds for address in each.addresses]


@dataclass
class Facts:
    restreams: list[Restream]
    # The addresses whose feeds have had no detection.
    unread: list[Reported]
    # Disconnects that were not based on watermark evidence.
    others: list[CutOff]
    bans: list[BanPeriod]
    pictures_left_out: int


async def gather(db: Database, table: FeedTable, ledger: Ledger, whole_addresses: bool, most_pictures: int) -> Facts:
    event = table.item.event

    def url_of(sealed: str) -> str:
        address = directory.unsealed(event, sealed)
        parts = urlsplit(address.url)
        without_password = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        return without_password if whole_addresses else address.without_secrets

    async def fetched(read: Callable[..., Awaitable[Picture | None]], name: str) -> tuple[Picture, str] | None:
        picture = await read(db, event, name)
        return (picture, url_of(picture.sealed)) if picture else None

    known: dict[str, list[Address]] = {}
    reported: dict[str, list[Reported]] = {}
    async for row in paced(await source_table.rows(db, table)):
        known[row.source.feed] = addresses.of_source(row)
        reported[row.source.feed] = [
            Reported(each.feed, url_of(each.sealed), each.added, each.removed, each.sighting is not None)
            for each in known[row.source.feed]
        ]
    by_feed = await _restreams(db, table, reported)
    ordered = sorted({id(each): each for each in by_feed.values()}.values(), key=lambda each: each.first_seen)

    others, (pictured_feeds, kept) = [], await reports.pictured(db, event)
    async for cut_off in paced(await _cut_offs(db, event, ledger)):
        if (found := by_feed.get(feed := cut_off.notice["feed"])) is None:
            others.append(cut_off)
            continue
        found.cut_offs.append(cut_off)
        if feed in pictured_feeds and (catch := await _catch(db, event, ledger, cut_off.notice)) in kept:
            cut_off.picture = partial(fetched, reports.catch_picture, catch)

    def pictures_of(restream: Restream) -> Iterator[LazyPicture]:
        """The best first. By the time of its latest picture, an address may have shown something else."""
        for address in (one for each in restream.feeds for one in known.get(each.name, ())):
            if (key := reports.sighting_id("reading", address.fingerprint)) in kept:
                yield partial(fetched, reports.catch_picture, key)
        for name in (each.name for each in restream.feeds if each.name in pictured_feeds):
            yield partial(fetched, reports.latest_picture, name)

    async for each in paced(ordered):
        if not any(one.picture for one in each.cut_offs):
            each.picture = next(pictures_of(each), None)
        traced = table.restreams[each.feeds[0].name].accounts
        disconnected = {one.notice["user"] for one in each.cut_offs}
        rest = await accounts.of_each(db, event, (user for user in traced if user not in disconnected))
        each.others = {user: account.state for user, account in rest.items()}
    unread = [each for feed, listed in reported.items() if feed not in by_feed for each in listed]
    return Facts(ordered, unread, others, await _bans(db, event, ledger), _limit_pictures(ordered, most_pictures))


async def _restreams(db: Database, table: FeedTable, reported: dict[str, list[Reported]]) -> dict[str, Restream]:
    """The restream of each feed that has had a detection. Feeds that carry the same one share the object."""
    on_air, found = {row.feed for row in table.select("on-air")}, dict[str, Restream]()
    by_name: dict[str, Restream] = {}
    for feed, status in table.item.feeds:
        derived = table.restreams[feed.name]
        if (presence := derived.presence) is None:
            continue
        # A feed from data format 2 or earlier has no time of its first detection.
        sampled = [] if status.first_detection else [time for _, time in await records.times(db, feed)]
        first, listed = min([presence.first_seen, *sampled]), reported.get(feed.name, [])
        if derived.feeds[0] not in by_name:
            by_name[derived.feeds[0]] = Restream(
                [], *restreams.overall(table.restreams[each] for each in derived.feeds)
            )
        found[feed.name] = by_name[derived.feeds[0]]
        seen = SeenFeed(feed.name, first, presence.last_seen, status.steps, feed.name in on_air, listed)
        found[feed.name].feeds.append(seen)
    return found


async def _bans(db: Database, event: Event, ledger: Ledger) -> list[BanPeriod]:
    """The bans, since the event was created, of accounts that have a history in it."""
    traced = (user for users in ledger.traced.values() for user in users)
    found = await bans.periods(db, list({*traced, *ledger.time_off, *ledger.suspects, *ledger.once_banned}))
    periods = (ban for each in found.values() for ban in each if ban.lifted is None or ban.lifted >= event.created)
    return sorted(periods, key=lambda ban: ban.time)


def _limit_pictures(ordered: list[Restream], most: int) -> int:
    """Keep each restream's first picture, then its second, and so on. Return how many are left out."""
    ranked: list[tuple[int, Restream | CutOff]] = []
    for each in ordered:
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
