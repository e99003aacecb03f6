"""Accounts that get no token in any event."""

import json
from collections.abc import AsyncIterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import now
from tracer_service.service.store.users import rules
from tracer_service.service.store.users.search import folded

_ADD = "redis.call('HSETNX', KEYS[1], ARGV[1], ARGV[2]) return redis.call('HGET', KEYS[1], ARGV[1])"
# A user's lifted bans are one JSON list. It is extended as text, so that the stored ban is not encoded again.
_LIFT = """
local ban = redis.call('HGET', KEYS[1], ARGV[1])
if not ban then return 0 end
local earlier = redis.call('HGET', KEYS[2], ARGV[1])
local start = earlier and string.sub(earlier, 1, -2) .. ', ' or '['
redis.call('HSET', KEYS[2], ARGV[1], start .. string.sub(ban, 1, -2) .. ', ' .. string.sub(ARGV[2], 2) .. ']')
return redis.call('HDEL', KEYS[1], ARGV[1])
"""
_PERIODS = "return {redis.call('HMGET', KEYS[1], unpack(ARGV)), redis.call('HMGET', KEYS[2], unpack(ARGV))}"
_USERS_AT_ONCE = 1000
# The ids are joined by the byte 255, which is never part of UTF-8 text.
_SEPARATOR = "\udcff"
_USERS = """
local page, users = redis.call('HSCAN', KEYS[1], ARGV[1], 'COUNT', 2000), {}
for i = 1, #page[2], 2 do users[#users + 1] = page[2][i] end
return {page[1], table.concat(users, '\\255')}
"""


@dataclass(frozen=True)
class Ban:
    user: str
    time: str
    by: str
    note: str

    def revoking(self) -> rules.Rule:
        """The rule that revokes the account's tokens in an event."""
        return rules.made_by(partial(rules.revoke_for_ban, time=self.time, note=self.note), self.by)


@dataclass(frozen=True)
class BanPeriod(Ban):
    """A ban, with its end if it has been lifted."""

    lifted: str | None = None
    lifted_by: str | None = None

    def covers(self, time: str) -> bool:
        return self.time <= time and (self.lifted is None or time <= self.lifted)


async def add(db: Database, user: str, by: str, note: str) -> tuple[Ban, bool]:
    """The ban in force, and whether this call made it."""
    wanted = Ban(user, now(), by, note)
    stored = Ban(**json.loads(await db.run_durably(_ADD, [keys.BANS], user, json.dumps(asdict(wanted)))))
    return stored, stored == wanted


async def lift(db: Database, user: str, by: str) -> bool:
    end = json.dumps({"lifted": now(), "lifted_by": by})
    return bool(await db.run_durably(_LIFT, [keys.BANS, keys.LIFTED_BANS], user, end))


async def count(db: Database) -> int:
    return int(await db.call_batched("HLEN", keys.BANS))


async def periods(db: Database, users: Sequence[str]) -> dict[str, list[BanPeriod]]:
    """Every ban of each of these users who has had one, oldest first."""
    found = {}
    for first in range(0, len(users), _USERS_AT_ONCE):
        some = users[first : first + _USERS_AT_ONCE]
        in_force, lifted = await db.run(_PERIODS, [keys.BANS, keys.LIFTED_BANS], *some)
        for user, present, earlier in zip(some, in_force, lifted, strict=True):
            if stored := [*json.loads(earlier or "[]"), *([json.loads(present)] if present else [])]:
                found[user] = [BanPeriod(**each) for each in stored]
    return found


async def of_each(db: Database, users: Sequence[str]) -> list[Ban | None]:
    found = await db.call_batched("HMGET", keys.BANS, *users) if users else []
    return [Ban(**json.loads(stored)) if stored else None for stored in found]


async def pages(db: Database) -> AsyncIterator[list[Ban]]:
    """Every ban, in no particular order."""
    async for page in db.hash_pages(keys.BANS):
        yield [Ban(**json.loads(stored)) for stored in page.values()]


async def encoded_pages(db: Database) -> AsyncIterator[list[str]]:
    """Every ban as JSON, in no particular order. Decoding them would take most of a listing's time."""
    async for page in db.hash_pages(keys.BANS):
        yield list(map(bytes.decode, page.values()))


def time_of(encoded: str) -> str:
    """Text that sorts as the ban's time does. A quotation mark in a user's id is escaped, so it cannot match."""
    return encoded.partition('"time": "')[2]


async def users_like(db: Database, part: str, most: int) -> list[str]:
    """The first `most` banned users, in alphabetical order, whose id contains `part`."""
    found, wanted = list[str](), folded(part)
    cursor = None
    while cursor != b"0":
        cursor, joined = await db.run(_USERS, [keys.BANS], cursor or 0)
        users = joined.decode(errors="surrogateescape")
        # Most pages have no match, so search the joined text once before splitting it.
        if users and wanted in folded(users):
            found = sorted({*found, *(each for each in users.split(_SEPARATOR) if wanted in folded(each))})[:most]
    return found
