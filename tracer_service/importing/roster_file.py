"""Checking a file of ids, and making an event's roster agree with it."""

from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from tracer_service.errors import UserError

if TYPE_CHECKING:
    from tracer_service.protocol.client.api import Client

BATCH, _REMOVED_AT_ONCE, _SHOWN = 50_000, 1000, 3
# Called with the number of ids in each batch that is done.
Advance = Callable[[int], None]


def ids(source: BinaryIO, notify: Callable[[str], None] = lambda _: None, **format: Any) -> Iterator[str]:
    """Yield the ids, starting again from the beginning of the file. `format` has the options of `roster.read`."""
    from tracer_service.importing import roster

    source.seek(0)
    return roster.read(source, notify=notify, **format)


def check(
    source: BinaryIO, name: Path, notify: Callable[[str], None], advance: Advance, **format: Any
) -> dict[str, Any]:
    """Read the whole file, and then give its warnings. Return the `column`, the `first_ids` and the count `read`."""
    from tracer_service.importing.look_alikes import LookAlikes

    first, count, notes, columns = list[str](), 0, list[str](), [format["column"]]
    with LookAlikes() as look_alikes:
        for batch in _batches(ids(source, notes.append, on_column=columns.append, **format), BATCH, advance):
            look_alikes.add(batch)
            first, count = first or batch[:_SHOWN], count + len(batch)
        alike, places = look_alikes.found()
    if places:
        one, other = (user for at, user in enumerate(islice(ids(source, **format), places[1] + 1)) if at in places)
        notes.append(f"warning: {one!a} and {other!a} look alike but are different users; such ids: {alike:,}")
    for each in notes:
        notify(each)
    if not count:
        raise UserError(f"{name} holds no ids")
    return {"column": columns[-1], "first_ids": first, "read": count}


async def pages(client: "Client", event: str) -> AsyncIterator[dict[str, Any]]:
    """Yield the whole roster, in the order of its rows."""
    start = 0
    while start is not None:
        yield (page := await client.roster(event, start, BATCH))
        start = page["next"]


async def subscribers(client: "Client", event: str) -> set[str]:
    found = {user async for page in pages(client, event) for user in page["users"]}
    return found.difference(await client.leavers(event))


async def enrol(client: "Client", event: str, users: Iterable[str], count: int, advance: Advance) -> int:
    from tracer_service.protocol.client.api import ApiError

    sent = added = 0
    for batch in _batches(users, BATCH, advance):
        try:
            added += await client.enrol(event, batch)
        except ApiError as error:
            advice = "; it is safe to run again" if error.temporary else ""
            raise ApiError(error.status, f"{error} ({sent:,} of {count:,} ids done{advice})") from None
        sent += len(batch)
    return added


async def remove(client: "Client", event: str, users: Iterable[str], advance: Advance) -> int:
    return sum([await client.remove_subscribers(event, batch) for batch in _batches(users, _REMOVED_AT_ONCE, advance)])


def _batches(users: Iterable[str], size: int, advance: Advance) -> Iterator[list[str]]:
    remaining = iter(users)
    while batch := list(islice(remaining, size)):
        yield batch
        advance(len(batch))
