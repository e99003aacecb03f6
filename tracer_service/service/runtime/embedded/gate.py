"""An MQTT 3.1.1 proxy in front of the embedded broker, which makes its acknowledgements safe to rely on.

rumqttd keeps its queue in memory, and acknowledges a message even if nobody is subscribed. So the gate adds two rules
for the topics that the service reads:

1. A message goes on to the broker only after the service has subscribed.
2. Its publisher gets the acknowledgement only after the service has acknowledged the message, which it does after
   storing it. Whatever a crash loses is therefore unacknowledged, and the publisher sends it again.

The gate recognises the service's copy of a message by its topic and payload. It passes QoS 2 on as QoS 1, because
rumqttd would deliver a QoS 2 message only after the publisher had been told to forget it.
"""

import asyncio
import hashlib
from collections import deque
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass

from tracer_service.protocol.bus import topics
from tracer_service.protocol.bus.address import EMBEDDED_USER, BrokerAddress

# Larger than the service's own limit, so that an oversized message is reported and its sender stays connected.
MAX_PACKET = 32 << 20
_CONNECT, _PUBLISH, _PUBACK, _PUBREC, _PUBREL, _PUBCOMP, _SUBACK = 1, 3, 4, 5, 6, 7, 9
_QOS_BITS, _QOS_1, _RETAIN = 0b110, 0b010, 0b001
_CLEAN_SESSION = 0b10


@dataclass(frozen=True)
class _Packet:
    # An MQTT packet's three parts: the byte with the type and flags, the encoded length, and the body.
    first: int
    length: bytes
    body: bytes

    @property
    def type(self) -> int:
        return self.first >> 4

    @property
    def qos(self) -> int:
        return (self.first & _QOS_BITS) >> 1

    def __bytes__(self) -> bytes:
        return bytes([self.first]) + self.length + self.body


@dataclass(frozen=True)
class _Publish:
    """A PUBLISH at QoS 1 or 2."""

    packet_id: bytes
    # A hash of the topic and the payload. None if the service does not read this topic.
    digest: bytes | None

    @classmethod
    def parse(cls, body: bytes) -> "_Publish":
        end = 2 + int.from_bytes(body[:2])
        topic = body[2:end].decode(errors="replace")
        for_tracer = topic.startswith(f"{topics.ROOT}/") and topics.split(topic)[1] not in topics.OUTGOING
        digest = hashlib.sha256(body[:end] + body[end + 2 :]).digest() if for_tracer else None
        return cls(body[end : end + 2], digest)


@dataclass(eq=False)
class _Receipt:
    """An acknowledgement that a publisher is waiting for."""

    link: "_Link"
    message: _Publish
    type: int
    stored: bool


class Gate:
    def __init__(self, broker: BrokerAddress) -> None:
        self._broker = broker
        # Never cleared, because the broker keeps the service's session for as long as it runs.
        self.tracer_subscribed = asyncio.Event()
        self._unstored: dict[bytes | None, list[_Receipt]] = {}

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Handle one client's connection. This is the callback for asyncio.start_server."""
        try:
            with suppress(OSError):
                replies, upstream = await asyncio.open_connection(self._broker.host, self._broker.port)
                await _Link(self, writer, upstream).run(reader, replies)
        finally:
            writer.close()

    def hold(self, receipt: _Receipt) -> None:
        self._unstored.setdefault(receipt.message.digest, []).append(receipt)

    def forget(self, receipt: _Receipt) -> None:
        waiting = self._unstored[receipt.message.digest]
        waiting.remove(receipt)
        if not waiting:
            del self._unstored[receipt.message.digest]

    def on_stored(self, digest: bytes | None) -> None:
        if waiting := self._unstored.get(digest):
            receipt = waiting[0]
            self.forget(receipt)
            receipt.stored = True
            receipt.link.send_receipts()


class _Link:
    """One client, and its connection to the broker."""

    def __init__(self, gate: Gate, client: asyncio.StreamWriter, broker: asyncio.StreamWriter) -> None:
        self._gate, self._client, self._broker = gate, client, broker
        # Pending acknowledgements, in publishing order as MQTT requires, and how many of them the broker has sent.
        self._receipts: deque[_Receipt] = deque()
        self._given_by_broker = 0
        self._is_tracer = False
        # The digests of the messages that the service has received but not acknowledged, by packet id.
        self._in_flight: dict[bytes, bytes | None] = {}

    async def run(self, requests: asyncio.StreamReader, replies: asyncio.StreamReader) -> None:
        directions = [asyncio.create_task(self._to_broker(requests)), asyncio.create_task(self._to_client(replies))]
        try:
            await asyncio.wait(directions, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for direction in directions:
                direction.cancel()
            for receipt in self._receipts:
                if not receipt.stored:
                    self._gate.forget(receipt)
            self._broker.close()

    def send_receipts(self) -> None:
        while self._given_by_broker and self._receipts and self._receipts[0].stored:
            receipt = self._receipts.popleft()
            self._given_by_broker -= 1
            self._answer(receipt.type, receipt.message.packet_id)

    async def _to_broker(self, requests: asyncio.StreamReader) -> None:
        async for packet in _packets(requests):
            if packet.type == _CONNECT:
                self._is_tracer = _is_the_tracers_session(packet.body)
            elif packet.type == _PUBACK and self._is_tracer:
                self._gate.on_stored(self._in_flight.pop(packet.body, None))
            elif packet.type == _PUBREL:
                self._answer(_PUBCOMP, packet.body[:2])
                continue
            elif packet.type == _PUBLISH:
                packet = await self._admit(packet)
            self._broker.write(bytes(packet))
            with suppress(OSError):
                await self._broker.drain()

    async def _admit(self, packet: _Packet) -> _Packet:
        message = _Publish.parse(packet.body)
        if message.digest:
            await self._gate.tracer_subscribed.wait()
        if not packet.qos:
            return packet
        receipt = _Receipt(self, message, _PUBACK if packet.qos == 1 else _PUBREC, stored=not message.digest)
        self._receipts.append(receipt)
        if not receipt.stored:
            self._gate.hold(receipt)
        return _Packet(packet.first & ~_QOS_BITS | _QOS_1, packet.length, packet.body)

    async def _to_client(self, replies: asyncio.StreamReader) -> None:
        async for packet in _packets(replies):
            if packet.type == _PUBACK:
                self._given_by_broker += 1
                self.send_receipts()
                continue
            if self._is_tracer and packet.type == _SUBACK:
                self._gate.tracer_subscribed.set()
            # The service ignores a retained message that is replayed to it.
            elif self._is_tracer and packet.type == _PUBLISH and packet.qos and not packet.first & _RETAIN:
                message = _Publish.parse(packet.body)
                self._in_flight[message.packet_id] = message.digest
            self._client.write(bytes(packet))
            with suppress(OSError):
                await self._client.drain()

    def _answer(self, kind: int, packet_id: bytes) -> None:
        self._client.write(bytes([kind << 4, 2]) + packet_id)


def _is_the_tracers_session(connect: bytes) -> bool:
    """Whether this CONNECT opens the ingest session. The service's other connections ask for a clean session."""
    flags = connect[7:8]
    return bool(flags) and not flags[0] & _CLEAN_SESSION and connect.endswith(EMBEDDED_USER.encode())


async def _packets(reader: asyncio.StreamReader) -> AsyncIterator[_Packet]:
    """Yield packets until the stream ends or a packet is too large."""
    with suppress(OSError, asyncio.IncompleteReadError):
        while True:
            head = await reader.readexactly(2)
            length = head[1:]
            while length[-1] & 0x80 and len(length) < 4:
                length += await reader.readexactly(1)
            size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(length))
            if size > MAX_PACKET:
                return
            yield _Packet(head[0], length, await reader.readexactly(size))
