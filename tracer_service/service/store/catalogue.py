"""The directory of events: creating, finding and deleting them."""

import asyncio
import json
import re
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database, text_map
from tracer_service.service.store.encryption import decrypt, encrypt
from tracer_service.service.store.errors import Conflict, Damaged, NotFound, StoreRefused, StoreUnavailable, WrongKey
from tracer_service.service.store.event import Event, now, read_state
from tracer_service.service.store.users import lost_reissues, outbox, rollbacks
from tracer_service.tracing.code.keyed import KeyedCode, new_key, subkey
from tracer_service.tracing.code.supplied import MatrixCode
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import EventSettings, SettingsError

EVENT_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
# A deleted event's keys are removed again after this long, to catch writes that were in flight.
_SECOND_SWEEP_SECONDS = 60
_ABANDONED_SECONDS = 6 * 3600

_INITIALISE = """
if redis.call('EXISTS', KEYS[1]) == 0 then redis.call('HSET', KEYS[1], unpack(ARGV)) end
return redis.call('HGETALL', KEYS[1])
"""
_UPGRADE = """
if tonumber(redis.call('HGET', KEYS[1], 'format')) < tonumber(ARGV[1]) then
  redis.call('HSET', KEYS[1], 'format', ARGV[1])
end
"""
_FIND = "return redis.call('HGET', KEYS[1], ARGV[1])"
_PUBLISH = """
redis.call('HSETNX', KEYS[1], ARGV[1], ARGV[2])
if redis.call('HGET', KEYS[1], ARGV[1]) ~= ARGV[2] then return 0 end
redis.call('ZREM', KEYS[2], ARGV[3])
return 1
"""
# HDEL comes first because Redis allows it when out of memory, and then allows the script's other writes too.
_UNPUBLISH = """
local stored = redis.call('HGET', KEYS[1], ARGV[1])
if stored and cjson.decode(stored).uid == ARGV[2] then redis.call('HDEL', KEYS[1], ARGV[1]) end
redis.call('ZADD', KEYS[2], ARGV[3], ARGV[2])
"""
_BEGIN = "redis.call('HSET', KEYS[1], 'head', -1) redis.call('DEL', KEYS[2]) redis.call('RPUSH', KEYS[2], ARGV[1])"


def check_format(found: Any, what: str) -> None:
    if not isinstance(found, int) or found > keys.FORMAT:
        raise StoreRefused(f"{what} has format {found}, but this tracer reads up to {keys.FORMAT}: upgrade it")


@dataclass(frozen=True)
class Blueprint:
    """The values that define an event. A backup carries them to another store."""

    name: str
    created: str
    settings: EventSettings
    key: bytes = field(repr=False)
    salt: str

    def supplied_code(self, encrypted: bytes) -> MatrixCode:
        return MatrixCode.from_bytes(self.settings.users, decrypt(self.key, encrypted, "the supplied code"))

    def assemble(self, uid: str, supplied: MatrixCode | None) -> Event:
        scheme = build_scheme(self.settings)
        code = supplied or KeyedCode(self.key, self.settings.users, scheme.biases)
        return Event(self.name, uid, self.created, scheme, self.key, self.salt, code)


class Catalogue:
    def __init__(self, db: Database, master_key: bytes) -> None:
        self.db = db
        self._master_key = master_key
        self._opened: dict[bytes, Event] = {}
        self._opening = asyncio.Lock()
        self._outdated = False

    async def check(self) -> str:
        """Refuse a store that has another master key or a newer format. Returns the deployment's id."""
        key_check = subkey(self._master_key, "master key check").hex()
        fresh = ("format", keys.FORMAT, "key_check", key_check, "deployment", secrets.token_hex(8))
        meta = text_map(await self.db.run(_INITIALISE, [keys.META], *fresh))
        check_format(int(meta["format"]), "the data in Redis")
        if meta["key_check"] != key_check:
            raise StoreRefused("wrong master key: the data in Redis was written with another TRACER_MASTER_KEY")
        self._outdated = int(meta["format"]) < keys.FORMAT
        return meta["deployment"]

    async def upgrade(self) -> None:
        """Raise the store's format number, to lock out older replicas that would misread new data.

        Older data needs no conversion.
        """
        if self._outdated:
            await self.db.run(_UPGRADE, [keys.META], keys.FORMAT)

    async def find(self, name: str, durably: bool = False) -> Event:
        """Find an event by name. Pass `durably` if the result will be reported as a finished creation or deletion."""
        run = self.db.run_durably if durably else self.db.run
        stored = await run(_FIND, [keys.EVENTS], name) if EVENT_NAME.fullmatch(name) else None
        if stored is None:
            raise NotFound(f"there is no event {name!r:.80}")
        return await self._open(stored)

    async def all(self) -> list[Event]:
        """All events, oldest first.

        An unreadable one is skipped so that it blocks no other; `find` gives the reason.
        """
        directory = await self.db.call("HVALS", keys.EVENTS)
        events = []
        for stored in directory:
            with suppress(Damaged, StoreRefused):
                events.append(await self._open(stored))
        for stored in self._opened.keys() - set(directory):
            del self._opened[stored]
        return sorted(events, key=lambda event: (event.created, event.name))

    async def create(
        self, name: str, settings: EventSettings, supplied: MatrixCode | None = None
    ) -> tuple[Event, bool]:
        """Create the event, or return an existing one with the same settings. The flag says whether it is new."""
        try:
            event = await self.find(name, durably=True)
        except NotFound:
            key = supplied.key() if supplied else new_key()
            blueprint = Blueprint(name, now(), settings, key, secrets.token_hex(16))
            with suppress(Conflict):
                async with self.building(blueprint, supplied) as event:
                    await self.db.run_durably(_BEGIN, [event.keys.state, event.keys.notices], outbox.creation(event))
                    await rollbacks.check(self.db, event)
                return event, True
            event = await self.find(name, durably=True)
        # A repeated request may match the settings at creation or the current ones. One that names no revision matches
        # any revision.
        revision = {"revision": event.settings.revision_in_force}
        first, stored = (
            each.as_dict() | revision for each in (event.settings, (await read_state(self.db, event)).settings)
        )
        wanted = revision | settings.as_dict()
        if wanted != first and (
            differing := [each for each in stored | wanted if stored.get(each) != wanted.get(each)]
        ):
            raise Conflict(f"event {name} exists with {differing[0]} = {stored.get(differing[0])}")
        if supplied and supplied.key() != event.key:
            raise Conflict(f"event {name} exists with another code")
        return event, False

    @asynccontextmanager
    async def building(self, blueprint: Blueprint, supplied: MatrixCode | None) -> AsyncIterator[Event]:
        """Yield a new event, which becomes visible only when the block ends. If it never ends, `sweep` cleans up."""
        if not EVENT_NAME.fullmatch(name := blueprint.name):
            raise SettingsError(
                "an event name is 1 to 64 letters, digits, '_', '.' or '-', and must start with a letter or a digit"
            )
        uid = secrets.token_hex(8)
        event = await asyncio.to_thread(blueprint.assemble, uid, supplied)
        await self.db.call("ZADD", keys.TRASH, time.time() + _ABANDONED_SECONDS, uid)
        try:
            if supplied:
                await self.db.call("SET", event.keys.code, encrypt(event.key, supplied.to_bytes(), "the supplied code"))
            yield event
        except Exception:
            with suppress(StoreUnavailable):
                await self._purge(uid)
            raise
        stored = json.dumps(self.describe(event) | {"uid": uid})
        if not await self.db.run_durably(_PUBLISH, [keys.EVENTS, keys.TRASH], name, stored, uid):
            await self._purge(uid)
            raise Conflict(f"event {name} exists already")

    def describe(self, event: Event) -> dict[str, Any]:
        """The stored form of an event. Its key is encrypted."""
        encrypted = encrypt(self._master_key, event.key, f"the key of event {event.name}")
        identity = {"format": keys.FORMAT, "name": event.name, "created": event.created}
        return identity | {"settings": event.settings.as_stored(), "key": encrypted.hex(), "salt": event.salt}

    def unlock(self, described: dict[str, Any], master_key: bytes | None = None) -> Blueprint:
        check_format(described["format"], f"event {described['name']}")
        label = f"the key of event {described['name']}"
        key = decrypt(master_key or self._master_key, bytes.fromhex(described["key"]), label)
        settings = EventSettings.from_stored(described["settings"])
        return Blueprint(described["name"], described["created"], settings, key, described.get("salt", ""))

    async def delete(self, event: Event) -> None:
        # Deleting is the way to get rid of a damaged event, so damage must not prevent it.
        with suppress(Damaged, ValueError, TypeError):
            await rollbacks.remember(self.db, event)
            await lost_reissues.remember(self.db, event)
        due = time.time() + _SECOND_SWEEP_SECONDS
        await self.db.run_durably(_UNPUBLISH, [keys.EVENTS, keys.TRASH], event.name, event.uid, due)
        await self._purge(event.uid)

    async def sweep(self) -> None:
        for uid in await self.db.call("ZRANGEBYSCORE", keys.TRASH, 0, time.time()):
            await self._purge(uid.decode())
            await self.db.call("ZREM", keys.TRASH, uid)

    async def _purge(self, uid: str) -> None:
        await self.db.many([("UNLINK", key) for key in await self.db.scan(keys.EventKeys(uid).everything)])

    async def _open(self, stored: bytes) -> Event:
        if event := self._opened.get(stored):
            return event
        async with self._opening:
            if stored not in self._opened:
                try:
                    self._opened[stored] = await self._load(json.loads(stored))
                # The master key was checked at start-up, so WrongKey here means that the event is damaged.
                except (ValueError, KeyError, TypeError, WrongKey) as error:
                    raise Damaged(f"a stored event is unreadable: {error!r}") from None
            return self._opened[stored]

    async def _load(self, described: dict[str, Any]) -> Event:
        blueprint, uid, supplied = self.unlock(described), described["uid"], None
        if blueprint.settings.own_code:
            supplied = blueprint.supplied_code(await self.db.call("GET", keys.EventKeys(uid).code))
        return await asyncio.to_thread(blueprint.assemble, uid, supplied)
