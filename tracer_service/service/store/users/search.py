"""Finding enrolled users by part of their id. There is no index, so the roster is scanned in chunks."""

import re
import unicodedata

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event

# Redis is blocked while a script runs, so reads are batched.
_CHUNK, _CHUNKS_PER_CALL = 5000, 40
_READ = "return {table.concat(redis.call('LRANGE', KEYS[1], ARGV[1], ARGV[2]), '\\n'), redis.call('LLEN', KEYS[1])}"
# Accents, spaces, and the invisible characters that come along when an id is copied from a mail or a chat.
_IGNORED = re.compile("[\u0300-\u036f \t\xad\u200b-\u200f\u202a-\u202e\u2060\ufeff]")


def folded(text: str) -> str:
    """The form in which ids are searched: without case, accents or spaces."""
    if text.isascii():
        return text.lower().replace(" ", "").replace("\t", "")
    return _IGNORED.sub("", unicodedata.normalize("NFKD", text.casefold()))


async def users_like(db: Database, event: Event, part: str, row: int, most: int) -> tuple[list[str], int | None]:
    """Up to `most` matches, from index `row` of the user list. Also returns the index to continue from, if any."""
    found, wanted = list[str](), folded(part)
    for _ in range(_CHUNKS_PER_CALL):
        joined, enrolled = await db.run(_READ, [event.keys.users], row, row + _CHUNK - 1)
        users, end = joined.decode(), row + _CHUNK
        # Most chunks have no match, so search the joined text once before splitting it.
        if users and wanted in (searched := folded(users)):
            for place, (user, each) in enumerate(zip(users.split("\n"), searched.split("\n"), strict=True), row):
                if wanted in each:
                    found.append(user)
                if len(found) == most:
                    end = place + 1
                    break
        if (row := end) >= enrolled:
            return found, None
        if len(found) == most:
            break
    return found, row
