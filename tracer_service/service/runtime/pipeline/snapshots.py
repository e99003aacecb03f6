"""Saving snapshots of a feed's scores. Tracing continues during a save, and the scores are not copied."""

import asyncio
import math
import time
from functools import partial

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import cancel, until_stored
from tracer_service.service.store.errors import Damaged, Fenced, StoreUnavailable
from tracer_service.service.store.event import Feed
from tracer_service.service.store.feeds import snapshots
from tracer_service.service.store.feeds.status import FeedStatus
from tracer_service.system.log import Log
from tracer_service.tracing.feed.tracer import Checkpoint, FeedTracer

# The assumed speed of saving to Redis, until a real snapshot has been timed.
_BYTES_PER_SECOND = 200e6
# The share of time that snapshots may take while the feed has a backlog. With no backlog, a snapshot may take as long
# as the scoring that it saves.
_BUSY_SHARE = 0.1
_STALE_SECONDS = 30.0


class Snapshotter:
    def __init__(self, context: Context, feed: Feed) -> None:
        self._context, self._feed = context, feed
        self._log = Log(__name__, event=feed.event.name, feed=feed.name)
        # The seconds of scoring that the next owner would have to repeat, and the seconds that a snapshot takes.
        self.unsaved_seconds = 0.0
        self._cost = feed.event.scheme.screen_bytes() / _BYTES_PER_SECOND
        self._saved_at = time.monotonic()
        self._saving: asyncio.Task[None] | None = None
        self._valid_until = 0

    async def load(self, status: FeedStatus) -> Checkpoint | None:
        results = self._context.metrics.snapshots
        try:
            checkpoint = await snapshots.load(self._context.db, self._feed, status)
        except Damaged as error:
            results.labels("damaged").inc()
            self._log.warning("rebuilding scores from the record", cause=str(error))
            return None
        results.labels("loaded").inc(checkpoint is not None)
        return checkpoint

    def start_if_due(self, tracer: FeedTracer, busy: bool) -> None:
        if not self.unsaved_seconds or (self._saving and not self._saving.done()):
            return
        worth = max(self._context.config.snapshot_seconds, self._cost / (_BUSY_SHARE if busy else 1))
        # The best time is just after the scores were updated, because tracing can then run longest during the save.
        good_moment = busy or tracer.quiet_steps == tracer.period - 1
        stale = time.monotonic() - self._saved_at > max(_STALE_SECONDS, 1000 * self._cost)
        if stale or self.unsaved_seconds > worth * (1 if good_moment else 2):
            self._start(tracer)

    async def step_limit(self, tracer: FeedTracer) -> float:
        """Return the step up to which tracing may run. If the next step would change scores being saved, wait first."""
        if self._saving and (self._saving.done() or len(tracer.history) >= self._valid_until):
            await self._saving
            self._saving = None
        return self._valid_until if self._saving else math.inf

    async def finish(self, tracer: FeedTracer) -> None:
        if self._saving:
            await self._saving
        if self.unsaved_seconds:
            await self._start(tracer)

    async def abandon(self) -> None:
        if self._saving:
            await cancel(self._saving)
            self._saving = None

    async def discard(self) -> None:
        """Delete the snapshot, because the feed no longer keeps scores for all users."""
        await self.abandon()
        self.unsaved_seconds = 0.0
        await until_stored(partial(snapshots.discard, self._context.db, self._feed))

    def _start(self, tracer: FeedTracer) -> asyncio.Task[None]:
        self.unsaved_seconds, self._valid_until = 0.0, len(tracer.history) + tracer.quiet_steps
        self._saving = asyncio.create_task(self._save(tracer.checkpoint()), name="snapshot")
        return self._saving

    async def _save(self, checkpoint: Checkpoint) -> None:
        context, began = self._context, time.monotonic()
        try:
            await snapshots.save(context.db, self._feed, context.replica, checkpoint)
        except (StoreUnavailable, Fenced) as error:
            context.metrics.snapshots.labels("failed").inc()
            self._log.warning("snapshot not saved; recovery will take longer", cause=str(error))
        else:
            context.metrics.snapshots.labels("saved").inc()
            self._cost = time.monotonic() - began
        self._saved_at = time.monotonic()
