"""Testing what a broker's ACL and queue allow. MQTT has no way to ask, so each probe tries the operation."""

import asyncio
import secrets
from contextlib import suppress

from tracer_service.protocol.bus import topics
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import BrokerUnavailable, Connection, connect, connect_to_publish

DETECTIONS = topics.detections(topics.PROBE_EVENT, "probe"), b"[]"
HEAD = topics.head(topics.PROBE_EVENT), b'{"segment": 0}'
# An event name for testing notice topics. It differs from PROBE_EVENT, for which the ACL may have a special rule.
_ANY_EVENT = "_any"
_WAIT_SECONDS = 2.0


async def may_read(connection: Connection, topic: str, payload: bytes) -> bool | None:
    """Test whether the service may read a topic, by publishing a message on it and waiting for it to arrive.

    No simpler test works, because a broker may grant a subscription and then deliver nothing. Return None if the
    message may not have been published, since the ACL need not allow that.
    """
    try:
        await connection.subscribe(topic)
        await connection.publish([(topic, payload)])
    except BrokerUnavailable:
        return None
    if topic in await _arrivals(connection, topic):
        return True
    return False if connection.hears_refusals else None


async def denied_notices(address: BrokerAddress) -> list[str] | None:
    """The notice types that the service may not publish. None if the test would deliver a message to subscribers."""
    own = f"{topics.PROBES}/{secrets.token_hex(4)}"
    with suppress(BrokerUnavailable):
        async with connect_to_publish(address) as connection:
            if not connection.hears_refusals:
                return None
            await connection.subscribe(f"{own}/#")
            accepted = await connection.would_accept(f"{own}/unreleased")
            await connection.publish([(f"{own}/after", b"{}")])
            arrived = await _arrivals(connection, f"{own}/after") | await _arrivals(connection, "", 0.3)
            if accepted and arrived == {f"{own}/after"}:
                offers = {kind: topics.notice(_ANY_EVENT, kind) for kind in topics.NOTICES}
                return [kind for kind, topic in offers.items() if not await connection.would_accept(topic)]
    return None


async def kept_while_away(address: BrokerAddress, count: int) -> int:
    """How many of `count` messages the broker queues for a session that is not connected."""
    session = f"tracer-probe-{secrets.token_hex(4)}"
    topic, arrived = f"{topics.PROBES}/{session}", 0
    try:
        async with connect(address, session) as connection:
            await connection.subscribe(topic)
        async with connect(address) as connection:
            await connection.publish((topic, b"{}") for _ in range(count))
        async with connect(address, session) as connection:
            with suppress(TimeoutError):
                while arrived < count:
                    async with asyncio.timeout(_WAIT_SECONDS):
                        taken = await connection.take()
                    connection.acknowledge(taken)
                    arrived += len(taken)
    finally:
        async with connect(address, session, forget=True):
            pass
    return arrived


async def _arrivals(connection: Connection, last: str, seconds: float = _WAIT_SECONDS) -> set[str]:
    """Collect the topics of arriving messages, until one has the topic `last` or the time runs out."""
    heard: set[str] = set()
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while last not in heard:
                taken = await connection.take()
                connection.acknowledge(taken)
                heard.update(message.topic for message in taken)
    return heard
