"""What all of a replica's tasks and routes share."""

import asyncio
import os
import secrets
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from tracer_service.runtime.replica.config import Config, reveal
from tracer_service.runtime.replica.inventory import Inventory
from tracer_service.runtime.replica.metrics import Metrics
from tracer_service.runtime.replica.publisher import Publisher
from tracer_service.runtime.replica.wakeups import Wakeups
from tracer_service.store.catalogue import Catalogue
from tracer_service.store.connection.database import Database

Result = TypeVar("Result")
# No feed keeps a scoring thread longer than this, plus one detection, while others wait.
SLICE_SECONDS = 0.1


class Context:
    def __init__(self, config: Config) -> None:
        self.config = config
        # The directory lock shows that an embedded service is alone, so it may resume its own old leases.
        self.replica = "embedded" if config.embedded else f"{socket.gethostname()}-{secrets.token_hex(4)}"
        self.db = Database(config.redis_address(), config.wait_replicas)
        self.catalogue = Catalogue(self.db, bytes.fromhex(reveal(config.master_key)))
        self.inventory = Inventory(self.catalogue)
        self.metrics = Metrics(self.inventory)
        self.wakeups = Wakeups(self.db)
        self.publisher = Publisher(config.broker_address())
        self.free_bytes = int(config.memory_limit)
        self._scoring = ThreadPoolExecutor(max(2, os.cpu_count() or 1), "tracer-score")

    async def compute(self, work: Callable[[], Result]) -> Result:
        """Run on a scoring thread. Work is taken in order of arrival, so feeds share the threads fairly."""
        return await asyncio.get_running_loop().run_in_executor(self._scoring, work)

    async def close(self) -> None:
        self._scoring.shutdown(wait=False, cancel_futures=True)
        await self.db.close()
