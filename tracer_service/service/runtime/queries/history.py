"""What has happened to a user in an event: their notices and their bans as one list, and what became of each notice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tracer_service.service.runtime.queries.ledger import Happening, Ledger
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.event import Event, read_state
from tracer_service.service.store.users import deliveries, outbox
from tracer_service.service.store.users.bans import BanPeriod
from tracer_service.service.store.users.outbox import Notice


@dataclass
class Delivery:
    """The destinations that do not have a notice: those that are still owed it, and those that will never get it."""

    undelivered: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)


@dataclass
class Entry:
    what: Happening
    time: str
    by: str | None
    note: str
    # None if the event has no notice of it, as for the lifting of a ban.
    notice: Notice | None = None
    delivery: Delivery = field(default_factory=Delivery)


async def delivery_of(context: Context, event: Event, notices: Mapping[int, Notice]) -> dict[int, Delivery]:
    """`notices` and the result are keyed by the notices' indexes in the event's list."""
    db, found = context.db, {place: Delivery() for place in notices}
    state = await read_state(db, event)
    for name in context.destination_names:
        dropped = await deliveries.dropped(db, event, name, notices)
        bookmark = (await deliveries.load(db, event, name)).bookmark if state.undelivered(name) else None
        for place, delivery in found.items():
            if bookmark and bookmark.owes(place):
                delivery.undelivered.append(name)
            elif place in dropped:
                delivery.dropped.append(name)
    return found


async def of_user(
    context: Context, event: Event, ledger: Ledger, user: str, most: int, banned: Sequence[BanPeriod]
) -> tuple[list[Notice], list[Entry]]:
    """The user's `most` latest notices, and the entries for those and for the bans. Both are oldest first."""
    happenings = {place: ledger.happenings[place] for place in ledger.places.get(user, [])[-most:]}
    notices = dict(zip(happenings, await outbox.notices_at(context.db, event, list(happenings)), strict=False))
    delivery = await delivery_of(context, event, notices)
    imposed = [Entry("banned", ban.time, ban.by, ban.note) for ban in banned]
    entries = [*imposed, *liftings(banned)]
    for place, notice in notices.items():
        entry = Entry(happenings[place], notice["time"], notice.get("by"), notice.get("note", ""), notice)
        entry.delivery = delivery[place]
        # A ban is listed once, under whoever made it. Earlier releases stored a notice for each repeated request.
        ban = next((each for each, period in zip(imposed, banned, strict=True) if period.covers(entry.time)), None)
        if entry.what == "banned" and ban:
            ban.notice, ban.delivery = entry.notice, entry.delivery
        else:
            entries.append(entry)
    return list(notices.values()), sorted(entries, key=lambda entry: entry.time)


def liftings(banned: Sequence[BanPeriod]) -> list[Entry]:
    return [Entry("ban-lifted", ban.lifted, ban.lifted_by, "") for ban in banned if ban.lifted]
