"""Whether this deployment has ever had a broker session, to tell a lost session from a first connection."""

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database


async def has_existed(db: Database) -> bool:
    return bool(await db.call("HEXISTS", keys.META, "broker_session"))


async def remember(db: Database) -> None:
    await db.call("HSET", keys.META, "broker_session", 1)
