"""An event's sources. A source is a pirate's address, and is identified by the name of its feed."""

import json
import re
from dataclasses import asdict, dataclass, replace
from functools import lru_cache

from tracer_service.protocol.reports import MOST_SOURCES
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.encryption import decrypt, encrypt
from tracer_service.service.store.errors import Conflict, NotFound
from tracer_service.service.store.event import Event, now
from tracer_service.service.store.sources import reports
from tracer_service.service.store.sources.reports import Sighting
from tracer_service.system.pirate_addresses import PirateAddress
from tracer_service.tracing.code.keyed import subkey

_LABEL = "a source's address"
# Removed sources are kept for the report, so they have a limit too.
_MOST_KEPT = 5 * MOST_SOURCES
_SAVE = """
if redis.call('EXISTS', KEYS[1]) == 0 then return 0 end
redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
return 1
"""


@dataclass(frozen=True)
class EarlierAddress:
    """An address that a source had before it was removed, and added again with another."""

    sealed: str
    fingerprint: str
    added: str
    removed: str
    sighting: Sighting | None


@dataclass(frozen=True)
class Source:
    feed: str
    # The address, the headers and `insecure`, encrypted under the event's key.
    sealed: str
    # An id of the canonical address, so that two spellings of one address match.
    fingerprint: str
    # When the address was first added.
    added: str
    # A removed source is kept, for the report and so that its address gets the same feed if it is added again.
    removed: str | None = None
    added_again: str | None = None
    earlier: tuple[EarlierAddress, ...] = ()

    @property
    def wanted_since(self) -> str:
        return self.added_again or self.added

    def address(self, event: Event) -> PirateAddress:
        return unsealed(event, self.sealed)


def sealed_form(event: Event, address: PirateAddress) -> str:
    return encrypt(subkey(event.key, "sources"), json.dumps(asdict(address)).encode(), _LABEL).hex()


# Each check-in needs the address of every source that the watcher has.
@lru_cache(maxsize=4 * MOST_SOURCES)
def unsealed(event: Event, sealed: str) -> PirateAddress:
    return PirateAddress(**json.loads(decrypt(subkey(event.key, "sources"), bytes.fromhex(sealed), _LABEL)))


async def of_event(db: Database, event: Event) -> dict[str, Source]:
    """The event's sources by feed name, oldest first, including removed ones."""
    found = [_parsed(stored) for stored in await db.call_batched("HVALS", event.keys.sources)]
    return {source.feed: source for source in sorted(found, key=lambda source: (source.added, source.feed))}


async def add(
    db: Database, event: Event, known: dict[str, Source], address: PirateAddress, feed: str | None, title: str = ""
) -> tuple[Source, bool]:
    """Add a source to the store and to `known`. Returns it, and whether it is new.

    Adding an existing address again with other headers replaces its headers. With `insecure`, it makes the source
    insecure until it is removed.
    """
    fingerprint = event.opaque_id(f"source {address.canonical}")
    alike = [each for each in known.values() if each.fingerprint == fingerprint]
    present = next((each for each in alike if not each.removed), None)
    if present and feed not in (None, present.feed):
        raise Conflict(f"this address is already watched as feed {present.feed}")
    if present:
        before = present.address(event)
        address = replace(
            address, headers=address.headers or before.headers, insecure=address.insecure or before.insecure
        )
        if (address.headers, address.insecure) == (before.headers, before.insecure):
            return present, False
    name = present.feed if present else feed or (alike[-1].feed if alike else _name(title or address.host, fingerprint))
    if not present and name in known and not known[name].removed:
        raise Conflict(f"feed {name} has another address; remove that source first, or choose another name")
    if not present and sum(not each.removed for each in known.values()) >= MOST_SOURCES:
        raise Conflict(f"event {event.name} has reached the limit of {MOST_SOURCES:,} sources; remove some first")
    if name not in known and len(known) >= _MOST_KEPT:
        raise Conflict(f"event {event.name} has reached the limit of {_MOST_KEPT:,} sources, counting removed ones")
    sealed = sealed_form(event, address)
    if present:
        source = replace(present, sealed=sealed)
    else:
        earlier = await _addresses_of(db, event, known.get(name), fingerprint)
        reported = [each.added for each in alike] + [each.added for each in earlier if each.fingerprint == fingerprint]
        source = Source(
            name, sealed, fingerprint, min(reported, default=now()), None, now() if reported else None, earlier
        )
    known[name] = await _save(db, event, source)
    return source, not present


async def _addresses_of(db: Database, event: Event, old: Source | None, next_one: str) -> tuple[EarlierAddress, ...]:
    """The earlier addresses of a removed source, once it gets the address whose fingerprint is `next_one`."""
    if old is None or old.fingerprint == next_one:
        return old.earlier if old else ()
    [report] = await reports.of_each(db, event, [old.feed])
    sighting = report.sighting_at(old.fingerprint) if report else None
    return *old.earlier, EarlierAddress(old.sealed, old.fingerprint, old.added, old.removed or now(), sighting)


async def find(db: Database, event: Event, feed: str) -> Source:
    if not (stored := await db.call_batched("HGET", event.keys.sources, feed)):
        raise _no_source(event, feed)
    return _parsed(stored)


async def remove(db: Database, event: Event, feed: str, has_feed: bool) -> None:
    """Stop watching a source. Without a feed, its latest picture is of no more use."""
    source = await find(db, event, feed)
    if source.removed and not has_feed:
        raise _no_source(event, feed)
    await _save(db, event, replace(source, removed=source.removed or now()))
    if not has_feed:
        await db.call("HDEL", event.keys.pictures, feed)


def _no_source(event: Event, feed: str) -> NotFound:
    return NotFound(f"event {event.name} has no source named {feed!r:.80}")


def _parsed(stored: bytes) -> Source:
    fields = json.loads(stored)
    earlier = (
        EarlierAddress(**each | {"sighting": each["sighting"] and Sighting(**each["sighting"])})
        for each in fields.pop("earlier", ())
    )
    return Source(**fields, earlier=tuple(earlier))


async def _save(db: Database, event: Event, source: Source) -> Source:
    if not await db.run_durably(_SAVE, [event.keys.state, event.keys.sources], source.feed, json.dumps(asdict(source))):
        raise event.gone()
    return source


def _name(title: str, fingerprint: str) -> str:
    words = re.sub(r"[^\w.]+", "-", title.lower().removeprefix("www.")).strip("-.")[:40]
    return f"{words or 'source'}-{fingerprint[:6]}"
