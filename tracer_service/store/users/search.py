"""Finding enrolled users by part of their id. There is no index, so the roster is read a stretch at a time."""

from tracer_service.store.connection.database import Database
from tracer_service.store.event import Event

# A script holds Redis up for as long as it runs.
_CHUNK, _CHUNKS_PER_CALL = 5000, 40
_SEARCH = """
local part, most = ARGV[1], tonumber(ARGV[4])
local users, found, read = redis.call('LRANGE', KEYS[1], ARGV[2], ARGV[3]), {}, 0
while read < #users and #found < most do
  read = read + 1
  if string.find(string.lower(users[read]), part, 1, true) then found[#found + 1] = users[read] end
end
return {found, read, redis.call('LLEN', KEYS[1])}
"""


async def users_like(db: Database, event: Event, part: str, row: int, most: int) -> tuple[list[str], int | None]:
    """Matches from `row` on, whatever their ASCII letters' case, and the row to go on from."""
    found: list[str] = []
    for _ in range(_CHUNKS_PER_CALL):
        arguments = (part.encode().lower(), row, row + _CHUNK - 1, most - len(found))
        matches, read, enrolled = await db.run(_SEARCH, [event.keys.users], *arguments)
        found, row = found + [each.decode() for each in matches], row + read
        if row >= enrolled:
            return found, None
        if len(found) >= most:
            break
    return found, row
