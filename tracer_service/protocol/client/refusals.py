"""Receiving the service's reports of refused messages, with only a detector's broker permissions."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from tracer_service.protocol.bus import topics
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import BrokerUnavailable, connect

_RETRY_SECONDS = 1.0


@asynccontextmanager
async def listening(
    broker: BrokerAddress, event: str, on_report: Callable[[dict[str, Any]], None]
) -> AsyncIterator[str | None]:
    """Call `on_report` for each message on the event's `rejected` topic. Yield None once subscribed, or the error."""
    started: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

    async def listen() -> None:
        async with connect(broker) as connection:
            await connection.subscribe(topics.rejected(event))
            if not started.done():
                started.set_result(None)
            while True:
                taken = await connection.take()
                connection.acknowledge(taken)
                for message in taken:
                    with suppress(ValueError, TypeError, KeyError):
                        on_report(dict(json.loads(message.payload)))

    async def keep_listening() -> None:
        while True:
            try:
                await listen()
            except BrokerUnavailable as error:
                if not started.done():
                    return started.set_result(str(error))
                await asyncio.sleep(_RETRY_SECONDS)

    task = asyncio.create_task(keep_listening())
    try:
        yield await started
    finally:
        task.cancel()
        await asyncio.wait([task])
