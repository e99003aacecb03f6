"""One replica of the service: its background tasks, its leases and its readiness."""

import asyncio
import gc
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Self

from tracer_service.service.runtime import doctor
from tracer_service.service.runtime.cluster.leases import Job, Leases
from tracer_service.service.runtime.cluster.placement import Placement
from tracer_service.service.runtime.drill.runner import DrillRunner
from tracer_service.service.runtime.pipeline import columns, ingest, outbox, read_check, upkeep
from tracer_service.service.runtime.replica import kernels, memory, wakeups
from tracer_service.service.runtime.replica.config import Config
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import cancel, forever, woken
from tracer_service.service.store import keys
from tracer_service.service.store.errors import NotAuthorised, StoreRefused, StoreUnavailable
from tracer_service.service.store.replicas import leases
from tracer_service.service.store.replicas.leases import Replica
from tracer_service.system.log import Log
from tracer_service.system.processes import heartbeat
from tracer_service.tracing.kernels import threads

log = Log(__name__)
_ROUND_SECONDS = 0.5
_SHUTDOWN_SECONDS = 8.0


class Service:
    """Runs for the length of an `async with` block. `refusal` gets a result if this replica must not use the store."""

    def __init__(self, config: Config, has_kernels: bool = True) -> None:
        self.context = context = Context(config)
        self.refusal: asyncio.Future[StoreRefused] = asyncio.get_running_loop().create_future()
        self._leases = Leases(context)
        self._placement = Placement(context, self._leases)
        self._ingest = ingest.Ingest(context)
        self._others: list[Replica] = []
        # True once the master key and data format are known to match. Requests are then served, even if Redis is full.
        self.store_checked = False
        # Until the kernels are compiled, detections are stored but not traced.
        self.has_kernels = has_kernels
        self._joined = asyncio.Event()
        self._last_write = -float("inf")
        self._tasks: dict[str, asyncio.Task[None]] = {}
        # Jobs that only one replica may run at a time, keyed by lease.
        self._duties: dict[str, Job] = {
            ingest.LEASE: self._ingest.run,
            keys.duty_lease("columns"): partial(columns.keep_columns, context),
            keys.duty_lease("drills"): DrillRunner(context).run,
            keys.duty_lease("retention"): partial(upkeep.enforce_retention, context),
        }
        self._senders = {each.name: outbox.Sender(context, each) for each in context.destinations}
        self._duties |= {keys.duty_lease(f"deliver:{name}"): sender.run for name, sender in self._senders.items()}
        for peer in self.connections():
            context.metrics.connected.labels(peer).set_function(partial(self._is_connected, peer))
        threads.use_threads(config.threads)
        # Collect garbage less often. With a thousand feeds, short-lived objects would make it take a sixth of the time.
        gc.freeze()
        gc.set_threshold(50_000)

    async def __aenter__(self) -> Self:
        context = self.context
        steps: dict[str, Callable[[], Awaitable[None]]] = {
            "heartbeat": self._heartbeat,
            "placement": self._place,
            "publisher": context.publisher.stay_connected,
            "refusals": context.refusals.save,
            "ring": context.wakeups.send,
            "listen": context.wakeups.receive,
            "heap": memory.keep_trimmed,
            "rollbacks": partial(upkeep.check_open_events, context),
        }
        self._tasks = {name: asyncio.create_task(forever(name, step), name=name) for name, step in steps.items()}
        if not self.has_kernels:
            self._tasks["compile"] = asyncio.create_task(self._compile(), name="compile")
        if not context.config.embedded:
            self._tasks["risks"] = asyncio.create_task(self._warn_of_risks(), name="risks")
        return self

    async def __aexit__(self, *_: object) -> None:
        self._duties.clear()
        await cancel(self._tasks["placement"])
        await self._leases.drop(ingest.LEASE)
        await self._placement.stop(_SHUTDOWN_SECONDS if self.connections()["redis"] else 0)
        await asyncio.gather(*map(cancel, self._tasks.values()))
        await self._leases.drop_all()
        with suppress(StoreUnavailable, StoreRefused, TimeoutError):
            await asyncio.wait_for(leases.leave(self.context.db, self.context.replica), 1)
        await self.context.close()

    def connections(self) -> dict[str, bool]:
        """Whether Redis accepts writes, this replica reaches the broker, and some replica is receiving detections."""
        troubles = self.troubles()
        return {peer: peer not in troubles for peer in ("redis", "mqtt", "ingest")}

    def troubles(self) -> dict[str, str]:
        """The cause for each connection that does not work."""
        found = {}
        if time.monotonic() - self._last_write > leases.LEASE_SECONDS / 2:
            found["redis"] = "Redis is down, full or read-only"
        elif self.context.db.replicas_lag:
            found["redis"] = "fewer Redis replicas confirm writes than TRACER_WAIT_REPLICAS asks for"
        if not self.context.publisher.connected:
            found["mqtt"] = "the broker is unreachable or refuses the service"
        elif refusal := self._senders[self.context.publisher.name].refusal:
            found["mqtt"] = refusal
        elsewhere = ingest.LEASE not in self._leases and any(other.ingesting for other in self._others)
        if not self._ingest.connected and not elsewhere:
            found["ingest"] = "no replica is taking detections"
        elif self._ingest.connected and self._ingest.read_check.denied:
            found["ingest"] = read_check.CAUSE
        return found

    def _is_connected(self, peer: str) -> float:
        return self.connections()[peer]

    async def _heartbeat(self) -> None:
        context = self.context
        try:
            await self._check_store()
            heartbeat.beat()
            await context.catalogue.upgrade()
            await self._leases.renew()
            this = Replica(len(self._placement), context.memory.free, self._ingest.working)
            live = await leases.heartbeat(context.db, context.replica, this)
        except (StoreUnavailable, StoreRefused):
            self._last_write = -float("inf")
            # A replica that cannot reach Redis must stop ingest, or it would compete with its successor for the
            # session.
            await self._leases.drop_if_lapsed(ingest.LEASE)
            raise
        self._last_write = time.monotonic()
        self._others = [replica for name, replica in live.items() if name != context.replica]
        context.wakeups.alone = not self._others
        await self._leases.take({lease: job for lease, job in self._duties.items() if lease not in self._leases})
        self._joined.set()
        await asyncio.sleep(_ROUND_SECONDS)

    async def _check_store(self) -> None:
        """Check the key and data format. This runs every round, because a newer replica may have upgraded the data."""
        try:
            await self.context.catalogue.check()
        except StoreRefused as refusal:
            # If the password was changed while this replica was running, keep retrying: it may be changed back.
            if self.store_checked and isinstance(refusal, NotAuthorised):
                raise
            self.refusal.set_result(refusal)
            await asyncio.Future()
        self.store_checked = True

    async def _compile(self) -> None:
        try:
            await kernels.compile_in_the_background()
        finally:
            self.has_kernels = True

    async def _warn_of_risks(self) -> None:
        while not all(self.connections().values()):
            await asyncio.sleep(_ROUND_SECONDS)
        diagnosis = await doctor.examine(self.context.config)
        for risk in diagnosis.problems:
            log.warning("a setting can lose or expose data", risk=risk)
        for note in diagnosis.notes:
            log.info("a setting was not checked", note=note)

    async def _place(self) -> None:
        await self._joined.wait()
        with self.context.wakeups.listen(wakeups.NEW_FEED) as new_feed:
            items = await self.context.inventory.refresh(self.context.wakeups.take_unowned())
            self.context.metrics.follow(items)
            if self.has_kernels:
                await self._placement.adjust(items, self._others)
            # Pause in proportion to the round's length, so that a burst of new feeds cannot keep the replica busy here.
            await asyncio.sleep(min(4 * (time.monotonic() - self.context.inventory.began), _ROUND_SECONDS))
            await woken(new_feed, _ROUND_SECONDS)
