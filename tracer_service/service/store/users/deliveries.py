"""Storing each destination's bookmark, and applying operators' decisions about stuck notices.

The field `delivered:{destination}` of the event's state holds the index of the first undelivered notice. While a notice
is stuck or the destination is down, a separate hash holds the rest of the bookmark. Backups omit that hash, so after a
restore everything from the first undelivered notice is sent again. At-least-once delivery allows that.
"""

import json
import secrets
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, replace

from tracer_service.service.store.connection.database import Database, text_map
from tracer_service.service.store.errors import Damaged
from tracer_service.service.store.event import Event, read_state
from tracer_service.service.store.users.bookmark import Bookmark, Held
from tracer_service.service.store.users.outbox import Notice

_FORMAT = "1"
_USER = "user:"
_LOAD = """
local revision = redis.call('HGET', KEYS[2], 'revision') or ''
return {redis.call('HGET', KEYS[1], 'delivered:' .. ARGV[1]) or 0, revision,
        revision ~= ARGV[2] and redis.call('HGETALL', KEYS[2])}
"""
# An empty new revision deletes the whole hash, and an empty value deletes its field.
_SAVE = """
local destination, old_delivered, old_revision, delivered, passed, revision = unpack(ARGV, 1, 6)
if redis.call('EXISTS', KEYS[1]) == 0 or (redis.call('HGET', KEYS[2], 'revision') or '') ~= old_revision
  or (redis.call('HGET', KEYS[1], 'delivered:' .. destination) or '0') ~= old_delivered then return 0 end
redis.call('HSET', KEYS[1], 'delivered:' .. destination, delivered, 'passed:' .. destination, passed)
if revision == '' then
  redis.call('DEL', KEYS[2])
  return 1
end
redis.call('HSET', KEYS[2], 'revision', revision)
for i = 7, #ARGV, 2 do
  if ARGV[i + 1] == '' then redis.call('HDEL', KEYS[2], ARGV[i])
  else redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1]) end
end
return 1
"""
_REPLACE_ONE = """
if redis.call('HGET', KEYS[1], ARGV[1]) ~= ARGV[2] then return 0 end
if ARGV[3] == '' then redis.call('HDEL', KEYS[1], ARGV[1]) else redis.call('HSET', KEYS[1], ARGV[1], ARGV[3]) end
redis.call('HSET', KEYS[1], 'revision', ARGV[4])
if ARGV[5] then redis.call('HSET', KEYS[2], ARGV[5], ARGV[6]) end
return 1
"""


@dataclass(frozen=True)
class Stored:
    """A bookmark, with the stored values that `save` compares to detect a concurrent write."""

    bookmark: Bookmark
    delivered: int
    # Changes with every write to the hash. Empty if there is no hash.
    revision: str


async def load(db: Database, event: Event, destination: str, known: Stored | None = None) -> Stored:
    """The hash is read only if it has changed since `known`."""
    keys = [event.keys.state, _key(event, destination)]
    count, revision, flat = await db.run(_LOAD, keys, destination, known.revision if known else "")
    delivered = int(count)
    if not revision:
        return Stored(Bookmark(delivered), delivered, "")
    if known and flat is None:
        return replace(known, delivered=delivered)
    fields = text_map(flat)
    if fields.get("format") != _FORMAT:
        raise Damaged(f"the stuck notices of event {event.name} are stored in an unknown format")
    held = {name.removeprefix(_USER): _decode(value) for name, value in fields.items() if name.startswith(_USER)}
    return Stored(Bookmark(int(fields["next"]), held, fields.get("outage", "")), delivered, revision.decode())


async def save(db: Database, event: Event, destination: str, old: Stored, bookmark: Bookmark) -> Stored:
    """Store the bookmark, unless someone else has written since `old`. Returns whichever is stored afterwards."""
    before, delivered = old.bookmark.held, bookmark.delivered
    revision = secrets.token_hex(8) if bookmark.held or bookmark.outage else ""
    fields = {"format": _FORMAT, "next": str(bookmark.next), "outage": bookmark.outage}
    fields |= {_USER + user: "" for user in before.keys() - bookmark.held.keys()}
    fields |= {_USER + user: _encode(each) for user, each in bookmark.held.items() if each is not before.get(user)}
    saved = await db.run(
        _SAVE,
        [event.keys.state, _key(event, destination)],
        *(destination, old.delivered, old.revision, delivered, bookmark.passed, revision),
        *(part for pair in fields.items() for part in pair),
    )
    return Stored(bookmark, delivered, revision) if saved else await load(db, event, destination)


async def retry(db: Database, event: Event, destination: str, ids: Collection[str]) -> dict[str, str]:
    """Make these stuck notices due now. Returns the user of each one that was stuck, by notice id."""
    return await _change(db, event, destination, ids, lambda held: replace(held, due=0.0))


async def drop(db: Database, event: Event, destination: str, ids: Collection[str]) -> dict[str, str]:
    """Discard these stuck notices, so that their users' later ones are sent. Returns the same as `retry`."""
    return await _change(db, event, destination, ids, Held.without_first, is_drop=True)


async def dropped(db: Database, event: Event, destination: str, notices: Mapping[int, Notice]) -> set[int]:
    """Which of these notices were dropped. They are given, and returned, by their indexes in the event's list."""
    fields = [f"{destination}:{place}" for place in notices]
    stored = await db.call_batched("HMGET", event.keys.dropped, *fields) if fields else []
    # After a failover, another notice may have taken the index of a dropped one.
    return {place for place, each in zip(notices, stored, strict=True) if each == notices[place]["id"].encode()}


async def forget_drops_to_resend(db: Database, event: Event) -> None:
    """Call this after a restore, which sends everything from the first undelivered notice again."""
    delivered = (await read_state(db, event)).delivered
    for field in await db.call("HKEYS", event.keys.dropped):
        destination, _, place = field.decode().partition(":")
        if int(place) >= delivered.get(destination, 0):
            await db.call("HDEL", event.keys.dropped, field)


async def _change(
    db: Database,
    event: Event,
    destination: str,
    ids: Collection[str],
    change: Callable[[Held], Held | None],
    is_drop: bool = False,
) -> dict[str, str]:
    key, changed = _key(event, destination), {}
    stuck = (await load(db, event, destination)).bookmark.stuck
    for user, notice in [(user, held.id) for user, held in stuck.items() if held.id in ids]:
        # The sender may record another attempt between the read and the write.
        while (stored := await db.call("HGET", key, _USER + user)) and (held := _decode(stored)).id == notice:
            after = change(held)
            replacement = _encode(after) if after else ""
            record = [f"{destination}:{held.places[0]}", notice] if is_drop else []
            arguments = _USER + user, stored, replacement, secrets.token_hex(8), *record
            if await db.run(_REPLACE_ONE, [key, event.keys.dropped], *arguments):
                changed[notice] = user
                break
    return changed


def _key(event: Event, destination: str) -> str:
    return f"{event.keys.prefix}stuck:{destination}"


def _encode(held: Held) -> str:
    return json.dumps(asdict(held))


def _decode(stored: str | bytes) -> Held:
    fields = json.loads(stored)
    return Held(**fields | {"places": tuple(fields["places"])})
