"""A temporary embedded service, for the demos."""

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import count, takewhile
from pathlib import Path

from tracer_service.cli.output import note
from tracer_service.protocol.client.api import Client
from tracer_service.service.runtime.replica.config import Config, reveal
from tracer_service.service.web.server import Running, running
from tracer_service.system.log import print_messages


@asynccontextmanager
async def service(listen: str = "127.0.0.1:0") -> AsyncIterator[tuple[Running, Client]]:
    """Start a service, and yield it once it is ready. Its servers and files are removed when the block ends."""
    print_messages("error")
    with tempfile.TemporaryDirectory(prefix="tracer-demo-") as directory:
        # Skip reading the environment, so that the variables of a real deployment do not affect the demo.
        config = Config.model_construct(embedded=Path(directory), listen=listen, mqtt_listen="127.0.0.1:0")
        async with running(config) as replica, Client(replica.url, reveal(replica.config.api_token)) as client:
            async with asyncio.timeout(30):
                while not await client.ready():
                    await asyncio.sleep(0.05)
            for tenths in takewhile(lambda _: not replica.service.has_kernels, count()):
                if tenths % 40 == 0:
                    note(f"Compiling the scoring code for this machine, which only a first run does: {tenths // 10} s.")
                await asyncio.sleep(0.1)
            yield replica, client
