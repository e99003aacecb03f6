"""One MQTT connection, on which the caller decides when to acknowledge each message.

aiomqtt acknowledges a message on receipt, so a crash would lose whatever is not yet stored. It also hides the broker's
reason codes. This module, and no other, works around both through aiomqtt's private paho client. That is why the
versions of both libraries are pinned.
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

from tracer_service.protocol.bus.address import BrokerAddress

KEEPALIVE = 5
TIMEOUT = 5.0
# A limit on received messages that wait in memory. The broker limits unacknowledged ones, but not those at QoS 0.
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
    """The broker refused the messages at the indexes in `places`, and accepted the rest. `denied` means by its ACL."""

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
    """Buffers paho's socket reads.

    Alone, paho makes three system calls a message, and reads one message a loop turn.
    """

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
        # Only MQTT 5 reports refusals. With older versions, a broker acknowledges even a message that it refuses.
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
        self._changed = asyncio.Event()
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
        """Send the messages in order, without waiting between them.

        Return when the broker has acknowledged them all.
        """
        sent = list(messages)
        codes = await self._send(sent, qos=1)
        if places := [place for place, code in enumerate(codes) if code >= _FIRST_FAILURE_CODE]:
            code, topic = codes[places[0]], sent[places[0]][0]
            verb = "denies publishing on" if code == _NOT_AUTHORISED else f"answers with code {code} on"
            raise PublishRefused(f"the broker at {self._address} {verb} {topic}", places, code == _NOT_AUTHORISED)

    async def would_accept(self, topic: str) -> bool:
        """Test whether a topic may be published on, by starting a QoS 2 publish and never completing it.

        Some brokers deliver the message anyway.
        """

        def on_received() -> MQTTErrorCode:
            packet = self._paho._in_packet["packet"]
            self._on_answer(None, None, int.from_bytes(packet[:2]), packet[2] if packet[2:] else 0, None)
            return MQTTErrorCode.MQTT_ERR_SUCCESS

        setattr(self._paho, "_handle_pubrec", on_received)  # noqa: B010
        [code] = await self._send([(topic, b"{}")], qos=2)
        return code < _FIRST_FAILURE_CODE

    async def _send(self, messages: list[tuple[str, bytes]], qos: int) -> list[int]:
        """Publish the messages, and return the broker's reason code for each."""
        answers = []
        for topic, payload in messages:
            self.check()
            answers.append(answer := self._loop.create_future())
            self._answers[self._paho.publish(topic, payload, qos).mid] = answer
        # Keep waiting while the broker answers earlier messages. It is only slow, and reconnecting would add to its
        # load.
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
        """Acknowledge messages. Pass them in order of arrival, or some brokers will close the connection."""
        for message in messages:
            self._paho.ack(message.mid, message.qos)

    @property
    def alive(self) -> bool:
        return self._failure is None

    def check(self) -> None:
        if self._failure:
            raise BrokerUnavailable(f"the broker at {self._address}: {self._failure}")

    async def _until(self, condition: Callable[[], bool]) -> None:
        """Wait until the condition is true or the connection fails."""
        while not condition() and not self._failure:
            self._changed.clear()
            await self._changed.wait()

    def _fail(self, cause: str) -> None:
        self._failure = self._failure or cause
        while self._answers:
            self._answers.popitem()[1].cancel()
        self._changed.set()

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        self.resumed = flags.session_present
        self._paho._max_inflight_messages = min(_IN_FLIGHT, getattr(properties, "ReceiveMaximum", _IN_FLIGHT))
        self._client._on_connect(client, userdata, flags, reason, properties)

    def _on_disconnect(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        """Fail at once if the broker closes the connection during the handshake.

        A broker may do so for an MQTT version that it does not support, and aiomqtt would wait for its timeout.
        """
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
        self._changed.set()

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        if self._failure:
            return
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        self._waiting.append(Message(topic, message.payload, message.retain, message.mid, message.qos))
        self._waiting_bytes += len(message.payload) + _OVERHEAD_BYTES
        # Fail only at QoS 0. A huge QoS 1 message must get through and be refused, or it would be redelivered for ever.
        if self._waiting_bytes > _MAX_WAITING_BYTES and message.qos == 0:
            self._fail("more QoS 0 messages arrived than could be stored")
        self._changed.set()

    def _on_output(self, client: Any, userdata: Any, sock: Any) -> None:
        """Replaces aiomqtt's handler, which can start watching a descriptor that was since closed or reused."""

        def watch_if_open() -> None:
            if sock.fileno() >= 0 and not self._failure:
                self._loop.add_writer(sock.fileno(), self._paho.loop_write)

        self._loop.call_soon_threadsafe(watch_if_open)

    async def _watch(self) -> None:
        # No message reaches aiomqtt's own queue, so this ends only when the connection does.
        with suppress(aiomqtt.MqttError):
            await anext(self._client.messages)
        self._fail("the connection was lost")

    def _close_socket(self) -> None:
        """Close the socket. aiomqtt leaves it open if the broker accepts the connection but never replies."""
        # Mark the connection as failed, so that an attempt still running in its thread cannot take over the session.
        self._fail("the connection is closed")
        if self._paho.socket():
            self._paho._sock_close()

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except aiomqtt.MqttError as error:
            advice = "; give a broker account as mqtt://USER:PASSWORD@HOST" if "Not authorized" in str(error) else ""
            raise BrokerUnavailable(f"the broker at {self._address}: {error}{advice}") from None


@asynccontextmanager
async def connect(
    address: BrokerAddress, session: str | None = None, forget: bool = False, mqtt5: bool = False
) -> AsyncIterator[Connection]:
    """Connect to the broker.

    With a `session` name, the broker keeps unacknowledged messages for the next connection that uses the name. With
    `forget`, it deletes that session instead.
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
        connection._close_socket()


@asynccontextmanager
async def connect_to_publish(address: BrokerAddress) -> AsyncIterator[Connection]:
    """Connect with MQTT 5, which reports refusals, or with 3.1.1 if the broker supports nothing newer."""
    async with AsyncExitStack() as stack:
        try:
            connection = await stack.enter_async_context(connect(address, mqtt5=True))
        except BrokerUnavailable:
            connection = await stack.enter_async_context(connect(address))
            # Try MQTT 5 again: the first attempt may have failed only because the broker was still starting.
            with suppress(BrokerUnavailable):
                connection = await stack.enter_async_context(connect(address, mqtt5=True))
        yield connection
