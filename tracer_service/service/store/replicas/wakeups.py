"""A short stream on which replicas tell each other that there is work. A missed message only delays that work."""

from collections.abc import Iterable

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database


async def send(db: Database, subjects: Iterable[str]) -> None:
    await db.call("XADD", keys.WAKEUPS, "MAXLEN", "~", 1000, "*", "subjects", " ".join(subjects))


async def receive(db: Database, after: str = "$") -> tuple[str, set[str]]:
    """Wait up to a second for messages. Returns the next value for `after`, and the subjects received."""
    found = await db.call("XREAD", "BLOCK", 1000, "STREAMS", keys.WAKEUPS, after)
    if not found:
        return after, set()
    calls = found[0][1]
    return calls[-1][0].decode(), {word for _, fields in calls for word in fields[b"subjects"].decode().split()}
