"""One MQTT connection, with acknowledgement left to the caller.

aiomqtt acknowledges on receipt, which loses whatever is in memory at a crash. Manual acknowledgement is
reached through its private paho client, here and nowhere else; that is why its version is pinned.
"""

import asyncio
import logging
import secrets
import socket
from collections import deque
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import aiomqtt

from tracer_service.bus.address import BrokerAddress

KEEPALIVE = 5
TIMEOUT = 5.0
# A broker sends only so many unacknowledged messages, but QoS 0 has no such limit.
_MAX_WAITING_BYTES = 256 << 20
_BYTES_PER_TAKE = 1 << 20
_OVERHEAD_BYTES = 500
_QUIET = logging.Logger("tracer.mqtt", logging.CRITICAL)


class BrokerUnavailable(Exception):
    """The broker cannot be reached, refused us, or went away."""


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    retained: bool
    mid: int
    qos: int


class Connection:
    def __init__(self, address: BrokerAddress, session: str | None, forget: bool) -> None:
        self._address = address
        self._client = aiomqtt.Client(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            tls_context=address.tls_context(),
            identifier=session or f"tracer-{secrets.token_hex(8)}",
            clean_session=forget or session is None,
            keepalive=KEEPALIVE,
            timeout=TIMEOUT,
            max_inflight_messages=100,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_QUIET,
        )
        self._paho = self._client._client
        self._paho.manual_ack_set(True)
        self._paho.on_message = self._on_message
        self._paho.on_socket_register_write = self._on_output
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[Message] = deque()
        self._waiting_bytes = 0
        self._stirred = asyncio.Event()
        self._failure: str | None = None

    async def subscribe(self, topic: str) -> None:
        with self._translated():
            granted = await self._client.subscribe(topic, qos=1)
        if granted[0] != 1:
            raise BrokerUnavailable(f"the broker at {self._address} refused a QoS 1 subscription to {topic}")

    async def publish(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """Send in order, without waiting in between; return when the broker has them all."""
        sent = [self._client.publish(topic, payload, qos=1) for topic, payload in messages]
        with self._translated():
            for outcome in await asyncio.gather(*sent, return_exceptions=True):
                if outcome:
                    raise outcome

    async def take(self) -> list[Message]:
        """Wait for messages, and return those that have arrived, up to about a mebibyte."""
        while not self._waiting and not self._failure:
            self._stirred.clear()
            await self._stirred.wait()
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
            self._failure = "more QoS 0 messages arrived than could be stored"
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
        self._failure = "the connection was lost"
        self._stirred.set()

    def _hang_up(self) -> None:
        """aiomqtt leaves the socket open when a broker accepts it and then says nothing."""
        # A connection attempt still under way in its thread must not go on to take over the session.
        self._failure = "the connection is closed"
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
    address: BrokerAddress, session: str | None = None, forget: bool = False
) -> AsyncIterator[Connection]:
    """With a `session`, the broker keeps what is unacknowledged for the next connection of that name.

    `forget` ends such a session.
    """
    connection = Connection(address, session, forget)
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
