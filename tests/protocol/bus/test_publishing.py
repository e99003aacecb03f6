"""Publishing to a broker that is slow, or that hangs up."""

import asyncio
from contextlib import asynccontextmanager, suppress
from itertools import count

from simulator.rig.process import HOST
from tracer_service import Detection, Detector
from tracer_service.protocol.bus import connection

CONNECT, PUBLISH = 1, 3


@asynccontextmanager
async def broker(pause, hang_up_at=None):
    """An MQTT 5 broker that takes `pause` seconds over each message. Yields its address and its clients so far.

    It hangs up once, when the message with the number `hang_up_at` arrives.
    """
    clients, numbers = [], count(1)

    async def serve(reader, writer):
        clients.append(writer)
        with suppress(OSError, asyncio.IncompleteReadError):
            while True:
                # These tests' packets are under 128 bytes, so their length is one byte.
                first, length = await reader.readexactly(2)
                body = await reader.readexactly(length)
                if first >> 4 == CONNECT:
                    writer.write(b"\x20\x03\x00\x00\x00")
                elif first >> 4 == PUBLISH:
                    if next(numbers) == hang_up_at:
                        return writer.transport.abort()
                    await asyncio.sleep(pause)
                    writer.write(b"\x40\x02" + body[2 + body[1] :][:2])
        writer.close()

    async with await asyncio.start_server(serve, HOST, 0) as server:
        yield f"mqtt://{HOST}:{server.sockets[0].getsockname()[1]}", clients


def publish_at_once(detector, feeds):
    return asyncio.gather(*(detector.publish(f"tv-{number}", [Detection(0, 1)]) for number in range(feeds)))


async def test_a_broker_that_keeps_answering_is_waited_for_past_the_timeout(monkeypatch):
    monkeypatch.setattr(connection, "TIMEOUT", 1.0)
    async with broker(pause=0.03) as (url, clients), Detector(url, "match", patience=5) as detector:
        await publish_at_once(detector, 50)
        assert len(clients) == 1


async def test_many_publishers_on_one_detector_reconnect_once():
    async with broker(pause=0.005, hang_up_at=4) as (url, clients), Detector(url, "match", patience=5) as detector:
        await publish_at_once(detector, 50)
        assert len(clients) == 2
