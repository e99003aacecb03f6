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
_LIFT = "return redis.call('HDEL', KEYS[1], ARGV[1])"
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

    def revoking(self, by: str) -> rules.Rule:
        """The rule that revokes the account's tokens in an event."""
        return rules.made_by(partial(rules.reissue, note=f"banned: {self.note}" if self.note else "banned"), by)


async def add(db: Database, user: str, by: str, note: str) -> tuple[Ban, bool]:
    """The ban in force, and whether this call made it."""
    wanted = Ban(user, now(), by, note)
    stored = Ban(**json.loads(await db.run_durably(_ADD, [keys.BANS], user, json.dumps(asdict(wanted)))))
    return stored, stored == wanted


async def lift(db: Database, user: str) -> bool:
    return bool(await db.run_durably(_LIFT, [keys.BANS], user))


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
