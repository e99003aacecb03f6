"""Publishing detections and heads, with reconnection."""

import asyncio
import json
from collections.abc import Iterable
from contextlib import AsyncExitStack
from itertools import islice
from types import TracebackType
from typing import Protocol, Self

import stamina

from tracer_service.errors import UserError
from tracer_service.protocol.bus import messages, topics
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import BrokerUnavailable, Connection, PublishRefused, connect_to_publish
from tracer_service.protocol.client.api import Client
from tracer_service.tracing.feed.detection import Detection

PATIENCE_SECONDS = 30.0
_PER_MESSAGE = 1000


def _is_temporary(error: BaseException) -> bool:
    return isinstance(error, BrokerUnavailable) and not (isinstance(error, PublishRefused) and error.denied)


class ServiceAccess(Protocol):
    """How a program reaches the service and its broker. The commands make one from their options."""

    @property
    def token(self) -> str:
        """The API token. It is empty if there is access only to the broker."""

    def client(self) -> Client: ...

    async def broker(self, url: str | None) -> BrokerAddress:
        """The broker at `url`, or else the service's own."""


class Detector:
    """Use as `async with Detector("mqtt://host", event) as detector`.

    A call returns once the broker has the message. If the connection drops, it is sent again for up to
    `patience` seconds, which is safe: the service counts a segment once. A message that the broker's ACL
    denies raises at once.
    """

    def __init__(self, broker: str | BrokerAddress, event: str, patience: float = PATIENCE_SECONDS) -> None:
        if not event or {"/", "+", "#"} & set(event):
            raise UserError(f"{event!r} is not an event name")
        self._address = BrokerAddress.parse(broker) if isinstance(broker, str) else broker
        self._event, self._patience = event, patience
        self._stack = AsyncExitStack()
        self._connection: Connection | None = None
        self._connecting: asyncio.Task[Connection] | None = None

    async def __aenter__(self) -> Self:
        await self._reconnect()
        return self

    async def __aexit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._connecting is not None:
            self._connecting.cancel()
            await asyncio.gather(self._connecting, return_exceptions=True)
        await self._stack.aclose()

    async def publish(self, feed: str, detections: Iterable[Detection]) -> None:
        topic, remaining = topics.detections(self._event, feed), iter(detections)
        while batch := list(islice(remaining, _PER_MESSAGE)):
            await self._send(topic, messages.encode_detections(batch))

    async def report_head(
        self,
        segment: int,
        unmarked: bool = False,
        cause: str | None = None,
        ended: bool = False,
        anchor: str | None = None,
    ) -> None:
        """Tell the service the newest segment that the edge can serve.

        `unmarked` says that all viewers get the same variant, and `cause` why. A `cause` alone says why some variants
        are lacking. `ended` says that the stream is over.
        `anchor` identifies the segment to a standby origin.
        """
        details = {"unmarked": unmarked, "cause": cause, "ended": ended, "anchor": anchor}
        head = {"segment": segment} | {name: value for name, value in details.items() if value}
        await self._send(topics.head(self._event), json.dumps(head).encode())

    async def _send(self, topic: str, payload: bytes) -> None:
        async for attempt in stamina.retry_context(on=_is_temporary, attempts=None, timeout=self._patience, wait_max=1):
            with attempt:
                await (await self._connected()).publish([(topic, payload)])

    async def _connected(self) -> Connection:
        """Return a live connection. Concurrent calls share one connection, and one attempt to reconnect."""
        if self._connection is not None and self._connection.alive:
            return self._connection
        if self._connecting is None or self._connecting.done():
            self._connecting = asyncio.create_task(self._reconnect())
        return await asyncio.shield(self._connecting)

    async def _reconnect(self) -> Connection:
        self._connection = None
        await self._stack.aclose()
        self._connection = await self._stack.enter_async_context(connect_to_publish(self._address))
        return self._connection
