"""Checking a deployment for what would lose detections, before it matters."""

import asyncio
import secrets
from contextlib import suppress

from tracer_service.bus import topics
from tracer_service.bus.address import BrokerAddress
from tracer_service.bus.connection import BrokerUnavailable, connect
from tracer_service.runtime.config import Config, reveal
from tracer_service.store import audit, keys
from tracer_service.store.catalogue import Catalogue
from tracer_service.store.database import Database
from tracer_service.store.errors import StoreRefused, StoreUnavailable

# More than Mosquitto's default queue of 1,000.
_PROBES = 1200
_SHORT_TOKEN = 16
_LOCAL = ("127.0.0.1", "::1", "localhost")


async def examine(config: Config) -> list[str]:
    """Every problem found, in words."""
    return [*config_risks(config), *await _store_risks(config), *await broker_risks(config.broker_address())]


def config_risks(config: Config) -> list[str]:
    found = []
    if any(0 < len(reveal(token)) < _SHORT_TOKEN for token in (config.api_token, config.edge_token, config.read_token)):
        found.append(f"an API token is shorter than {_SHORT_TOKEN} characters, so it can be guessed")
    redis, broker = config.redis_address(), config.broker_address()
    if not redis.tls and redis.hosts[0][0] not in _LOCAL:
        found.append("Redis is reached without TLS, so the secret code crosses the network in the clear")
    if not broker.username and not broker.cert_file and broker.host not in _LOCAL:
        found.append("the broker is reached without credentials, so anyone may be able to publish disconnects")
    return found


async def _store_risks(config: Config) -> list[str]:
    db = Database(config.redis_address(), config.wait_replicas)
    try:
        if config.master_key and await db.call("EXISTS", keys.META):
            await Catalogue(db, bytes.fromhex(reveal(config.master_key))).check()
        return await audit.risks(db)
    except (StoreUnavailable, StoreRefused) as error:
        return [str(error)]
    finally:
        await db.close()


async def broker_risks(address: BrokerAddress) -> list[str]:
    """MQTT cannot ask a broker for its settings, so this queues messages for a session that is away."""
    session = f"tracer-probe-{secrets.token_hex(4)}"
    topic, arrived = f"{topics.PROBES}/{session}", 0
    try:
        try:
            async with connect(address, session) as connection:
                await connection.subscribe(topic)
            async with connect(address) as connection:
                await connection.publish((topic, b"{}") for _ in range(_PROBES))
            async with connect(address, session) as connection:
                with suppress(TimeoutError):
                    while arrived < _PROBES:
                        taken = await asyncio.wait_for(connection.take(), 2)
                        connection.acknowledge(taken)
                        arrived += len(taken)
        finally:
            async with connect(address, session, forget=True):
                pass
    except BrokerUnavailable as error:
        return [str(error)]
    if not arrived:
        return [f"the broker at {address} kept nothing for an absent client, or its ACL denies {topics.PROBES}/#"]
    if arrived < _PROBES:
        kept = f"the broker at {address} kept {arrived:,} of {_PROBES:,} messages for an absent client"
        return [f"{kept}, so an outage loses detections; in Mosquitto, raise max_queued_messages"]
    return []
