"""One MQTT connection, with acknowledgement left to the caller.

aiomqtt acknowledges on receipt, which loses whatever is in memory at a crash, and drops the broker's reason
codes. Both are reached through its private paho client, here and nowhere else; so both libraries are pinned.
"""

import asyncio
import io
import logging
import secrets
import socket
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import aiomqtt
from paho.mqtt.enums import MQTTErrorCode

from tracer_service.bus.address import BrokerAddress

KEEPALIVE = 5
TIMEOUT = 5.0
# A broker sends only so many unacknowledged messages, but QoS 0 has no such limit.
_MAX_WAITING_BYTES = 256 << 20
_BYTES_PER_TAKE = 1 << 20
_OVERHEAD_BYTES = 500
_IN_FLIGHT = 100
_READ_AHEAD = 1 << 16
_FIRST_FAILURE_CODE, _NOT_AUTHORISED = 0x80, 0x87
_QUIET = logging.Logger("tracer.mqtt", logging.CRITICAL)


class BrokerUnavailable(Exception):
    """The broker cannot be reached, refused us, or went away."""


class PublishRefused(BrokerUnavailable):
    """The broker took all messages but those at these places. `denied` if its ACL is the cause."""

    def __init__(self, cause: str, places: list[int], denied: bool) -> None:
        super().__init__(cause)
        self.places, self.denied = places, denied


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    retained: bool
    mid: int
    qos: int


class _ReadAhead:
    """paho makes three system calls for each message, and takes one message in each turn of the event loop."""

    def __init__(self, paho: Any) -> None:
        self._receive, self._read_packet = paho._sock_recv, paho.loop_read
        self._buffer = io.BytesIO()
        self._size = 0
        paho._sock_recv, paho.loop_read = self._take, self._read_packets

    def _take(self, count: int) -> bytes:
        if self._buffer.tell() == self._size:
            received = self._receive(max(count, _READ_AHEAD))
            self._buffer, self._size = io.BytesIO(received), len(received)
        return self._buffer.read(count)

    def _read_packets(self) -> int:
        while not (failure := int(self._read_packet())) and self._buffer.tell() < self._size:
            pass
        return failure


class Connection:
    def __init__(self, address: BrokerAddress, session: str | None, forget: bool, mqtt5: bool) -> None:
        self._address = address
        # Before MQTT 5, a broker acknowledges even a message that it refuses.
        self.hears_refusals = mqtt5
        # Whether the broker still had the session, with its subscriptions and its queue.
        self.resumed = False
        self._client = aiomqtt.Client(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            tls_context=address.tls_context(),
            identifier=session or f"tracer-{secrets.token_hex(8)}",
            protocol=aiomqtt.ProtocolVersion.V5 if mqtt5 else aiomqtt.ProtocolVersion.V311,
            clean_session=None if mqtt5 else forget or session is None,
            keepalive=KEEPALIVE,
            timeout=TIMEOUT,
            max_inflight_messages=_IN_FLIGHT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_QUIET,
        )
        self._paho = self._client._client
        self._paho.manual_ack_set(True)
        self._paho.on_message = self._on_message
        self._paho.on_connect, self._paho.on_disconnect = self._on_connect, self._on_disconnect
        self._paho.on_publish, self._paho.on_subscribe = self._on_answer, self._on_subscribe
        self._paho.on_socket_register_write = self._on_output
        _ReadAhead(self._paho)
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[Message] = deque()
        self._waiting_bytes = 0
        self._answers: dict[int, asyncio.Future[int]] = {}
        self._last_answer = self._loop.time()
        self._subscribing: dict[int | None, str] = {}
        self._stirred = asyncio.Event()
        self._failure: str | None = None

    async def subscribe(self, topic: str) -> None:
        """Return when the broker confirms, or when it starts to send what it queued for a resumed session.

        rumqttd withholds its confirmation while 100 messages are unacknowledged, so waiting for it alone would
        time out at every reconnection. A refusal that comes late ends the connection.
        """
        self.check()
        _, mid = self._paho.subscribe(topic, qos=1)
        self._subscribing[mid] = topic
        try:
            async with asyncio.timeout(TIMEOUT):
                await self._until(lambda: mid not in self._subscribing or (self.resumed and bool(self._waiting)))
        except TimeoutError:
            self._fail(f"it does not confirm the subscription to {topic}")
        self.check()

    async def publish(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """Send in order, without waiting in between; return when the broker has them all."""
        sent = list(messages)
        codes = await self._send(sent, qos=1)
        if places := [place for place, code in enumerate(codes) if code >= _FIRST_FAILURE_CODE]:
            code, topic = codes[places[0]], sent[places[0]][0]
            verb = "denies publishing on" if code == _NOT_AUTHORISED else f"answers with code {code} on"
            raise PublishRefused(f"the broker at {self._address} {verb} {topic}", places, code == _NOT_AUTHORISED)

    async def would_accept(self, topic: str) -> bool:
        """Offer a message at QoS 2 and never release it. Some brokers pass it on all the same."""

        def on_received() -> MQTTErrorCode:
            packet = self._paho._in_packet["packet"]
            self._on_answer(None, None, int.from_bytes(packet[:2]), packet[2] if packet[2:] else 0, None)
            return MQTTErrorCode.MQTT_ERR_SUCCESS

        setattr(self._paho, "_handle_pubrec", on_received)  # noqa: B010
        [code] = await self._send([(topic, b"{}")], qos=2)
        return code < _FIRST_FAILURE_CODE

    async def _send(self, messages: list[tuple[str, bytes]], qos: int) -> list[int]:
        """The reason code of each message."""
        answers = []
        for topic, payload in messages:
            self.check()
            answers.append(answer := self._loop.create_future())
            self._answers[self._paho.publish(topic, payload, qos).mid] = answer
        # A broker that is answering earlier messages is slow, not gone, and reconnecting would only add to its work.
        seconds = TIMEOUT
        while answers and (await asyncio.wait(answers, timeout=seconds))[1]:
            if (seconds := self._last_answer + TIMEOUT - self._loop.time()) <= 0:
                self._fail("it does not answer")
        if any(answer.cancelled() for answer in answers):
            self.check()
        return [answer.result() for answer in answers]

    async def take(self) -> list[Message]:
        """Wait for messages, and return those that have arrived, up to about a mebibyte."""
        await self._until(lambda: bool(self._waiting))
        self.check()
        taken, size = [], 0
        while self._waiting and size < _BYTES_PER_TAKE:
            taken.append(self._waiting.popleft())
            size += len(taken[-1].payload) + _OVERHEAD_BYTES
        self._waiting_bytes -= size
        return taken

    def acknowledge(self, messages: Iterable[Message]) -> None:
        """In the order of arrival: some brokers drop a client that does otherwise."""
        for message in messages:
            self._paho.ack(message.mid, message.qos)

    @property
    def alive(self) -> bool:
        return self._failure is None

    def check(self) -> None:
        if self._failure:
            raise BrokerUnavailable(f"the broker at {self._address}: {self._failure}")

    async def _until(self, condition: Callable[[], bool]) -> None:
        """Or until the connection fails."""
        while not condition() and not self._failure:
            self._stirred.clear()
            await self._stirred.wait()

    def _fail(self, cause: str) -> None:
        self._failure = self._failure or cause
        while self._answers:
            self._answers.popitem()[1].cancel()
        self._stirred.set()

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        self.resumed = flags.session_present
        self._paho._max_inflight_messages = min(_IN_FLIGHT, getattr(properties, "ReceiveMaximum", _IN_FLIGHT))
        self._client._on_connect(client, userdata, flags, reason, properties)

    def _on_disconnect(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        """A broker may hang up on a version that it does not speak, and aiomqtt would wait out its timeout."""
        if not self._client._connected.done() and not self._failure:
            self._client._connected.set_exception(aiomqtt.MqttError("it closed the connection"))
        self._client._on_disconnect(client, userdata, flags, reason, properties)

    def _on_answer(self, client: Any, userdata: Any, mid: int, reason: Any, properties: Any) -> None:
        if answer := self._answers.pop(mid, None):
            self._last_answer = self._loop.time()
            answer.set_result(getattr(reason, "value", reason))

    def _on_subscribe(self, client: Any, userdata: Any, mid: int, granted: Any, properties: Any) -> None:
        topic = self._subscribing.pop(mid, None)
        if granted[0] != 1:
            self._fail(f"it refused a QoS 1 subscription to {topic}")
        self._stirred.set()

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        if self._failure:
            return
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        self._waiting.append(Message(topic, message.payload, message.retain, message.mid, message.qos))
        self._waiting_bytes += len(message.payload) + _OVERHEAD_BYTES
        # One huge message must get through to be refused, or it would come back for ever.
        if self._waiting_bytes > _MAX_WAITING_BYTES and message.qos == 0:
            self._fail("more QoS 0 messages arrived than could be stored")
        self._stirred.set()

    def _on_output(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt's own handler goes on to watch a descriptor that may have been closed, or reused, by then."""

        def watch_if_open() -> None:
            if sock.fileno() >= 0 and not self._failure:
                self._loop.add_writer(sock.fileno(), self._paho.loop_write)

        self._loop.call_soon_threadsafe(watch_if_open)

    async def _watch(self) -> None:
        # No message reaches aiomqtt's own queue, so this ends only when the connection does.
        with suppress(aiomqtt.MqttError):
            await anext(self._client.messages)
        self._fail("the connection was lost")

    def _hang_up(self) -> None:
        """aiomqtt leaves the socket open when a broker accepts it and then says nothing."""
        # A connection attempt still under way in its thread must not go on to take over the session.
        self._fail("the connection is closed")
        if self._paho.socket():
            self._paho._sock_close()

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except aiomqtt.MqttError as error:
            raise BrokerUnavailable(f"the broker at {self._address}: {error}") from None


@asynccontextmanager
async def connect(
    address: BrokerAddress, session: str | None = None, forget: bool = False, mqtt5: bool = False
) -> AsyncIterator[Connection]:
    """With a `session`, the broker keeps what is unacknowledged for the next connection of that name.

    `forget` ends such a session.
    """
    connection = Connection(address, session, forget, mqtt5)
    try:
        with connection._translated():
            await connection._client.__aenter__()
        watcher = asyncio.create_task(connection._watch())
        try:
            yield connection
        finally:
            watcher.cancel()
            with suppress(aiomqtt.MqttError, TimeoutError):
                await asyncio.wait_for(connection._client.__aexit__(None, None, None), 1)
    finally:
        connection._hang_up()


@asynccontextmanager
async def connect_to_publish(address: BrokerAddress) -> AsyncIterator[Connection]:
    """Over MQTT 5, which reports refusals, unless the broker speaks only 3.1.1."""
    async with AsyncExitStack() as stack:
        try:
            connection = await stack.enter_async_context(connect(address, mqtt5=True))
        except BrokerUnavailable:
            connection = await stack.enter_async_context(connect(address))
            # The first attempt may have met a broker that was just starting.
            with suppress(BrokerUnavailable):
                connection = await stack.enter_async_context(connect(address, mqtt5=True))
        yield connection
