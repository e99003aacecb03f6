"""Tracing one feed: recover, then follow the log a slice at a time, committing after each."""

import math
import time
from functools import partial

import structlog

from tracer_service.runtime import signals, verdicts
from tracer_service.runtime.context import SLICE_SECONDS, Context
from tracer_service.runtime.loops import insist, woken
from tracer_service.store import columns, logs, records, snapshots, standings
from tracer_service.store.errors import Damaged, StoreUnavailable
from tracer_service.store.event import Feed
from tracer_service.store.records import Summary
from tracer_service.tracing.arrays import Bits
from tracer_service.tracing.feed import FeedTracer, Recovery
from tracer_service.tracing.log import LogRunner, Position, Progress
from tracer_service.tracing.record import Outcome

LEADERS = 10
_QUIET_SECONDS = 0.25
# Below this size, deriving a column is quicker than asking Redis for it.
_FETCHED_COLUMN_BYTES = 1 << 17
_FETCH_BYTES = 4 << 20
# A first guess at how fast Redis takes a snapshot, until one has been timed.
_SNAPSHOT_BYTES_PER_SECOND = 200e6
# With a backlog, snapshots may take this share of the time; without one, as much as they would save.
_BUSY_SNAPSHOT_SHARE = 0.1
_STALE_SNAPSHOT_SECONDS = 30.0


def trace_slice(runner: LogRunner, stored_columns: dict[int, Bits]) -> None:
    """Trace for a short while, stopping at once at an accusation so that it is stored without delay."""
    deadline = time.monotonic() + SLICE_SECONDS
    while not runner.step(stored_columns) and not runner.idle and time.monotonic() < deadline:
        pass


async def refill(context: Context, feed: Feed, runner: LogRunner, until: Position | None = None) -> None:
    """Give an idle runner the next entries of the log, and the operator actions that they refer to."""
    entries = await logs.read(context.db, feed, runner.position)
    if any(entry.actions > len(runner.actions) for entry in entries):
        runner.actions += await standings.actions(context.db, feed.event, len(runner.actions))
    runner.queue(entries, until)


class Worker:
    def __init__(self, context: Context, feed: Feed) -> None:
        self._context, self._feed = context, feed
        self._log = structlog.get_logger(__name__).bind(event_name=feed.event.name, feed=feed.name)
        self._stopping = False
        self._announced = 0
        # The scoring that a successor would have to redo, and what saving it would cost.
        self._unsaved_seconds = 0.0
        self._snapshot_seconds = feed.event.scheme.screen_bytes() / _SNAPSHOT_BYTES_PER_SECOND
        self._saved_at = time.monotonic()

    def stop(self) -> None:
        """Finish the slice in hand, save the scores, and return."""
        self._stopping = True
        self._context.signals.wake(signals.detections(self._feed))

    async def run(self) -> None:
        with self._context.signals.listen(signals.detections(self._feed)) as arrival:
            runner = await self._recover()
            while not self._stopping:
                if runner.idle:
                    arrival.clear()
                    await insist(partial(refill, self._context, self._feed, runner))
                busy = not runner.idle
                if busy:
                    await self._trace(runner)
                elif await woken(arrival, _QUIET_SECONDS):
                    continue
                if self._snapshot_due(busy):
                    await self._snapshot(runner.tracer)
                if not busy:
                    await woken(arrival, _STALE_SNAPSHOT_SECONDS)
            if self._unsaved_seconds:
                await self._snapshot(runner.tracer)

    async def _recover(self) -> LogRunner:
        context, feed, began = self._context, self._feed, time.monotonic()
        status, record = await records.read(context.db, feed)
        await verdicts.announce(context, feed, record.marks, status.announced)
        self._announced = len(record.marks)
        try:
            checkpoint = await snapshots.load(context.db, feed, record)
            context.metrics.snapshots.labels("loaded").inc(checkpoint is not None)
        except Damaged as error:
            checkpoint = None
            context.metrics.snapshots.labels("damaged").inc()
            self._log.warning("rebuilding scores from the record", cause=str(error))
        event = feed.event
        recovery = await context.compute(partial(FeedTracer.resume, event.scheme, event.code, record, checkpoint))
        saved_steps = checkpoint.steps if checkpoint else 0
        while await context.compute(partial(self._redo_slice, recovery)):
            pass
        redone = len(recovery.tracer.history) - saved_steps
        self._log.info("tracing feed", redone=redone, seconds=round(time.monotonic() - began, 3))
        return LogRunner(recovery.tracer, status.position)

    def _redo_slice(self, recovery: Recovery) -> bool:
        """False once there was nothing left to redo."""
        began, redone = time.monotonic(), 0
        while (not redone or time.monotonic() < began + SLICE_SECONDS) and recovery.advance():
            redone += 1
        if redone:
            self._unsaved_seconds += time.monotonic() - began
        return redone > 0

    async def _trace(self, runner: LogRunner) -> None:
        context, feed = self._context, self._feed
        size = columns.size(feed.event)
        wanted = runner.upcoming(max(_FETCH_BYTES // size, 1)) if size >= _FETCHED_COLUMN_BYTES else []
        stored = await insist(partial(columns.fetch, context.db, feed.event, wanted)) if wanted else {}
        progress, summary = await context.compute(partial(self._score, runner, stored))
        await insist(partial(records.commit, context.db, feed, context.replica, progress, summary))
        self._count(progress)
        if progress.marks:
            marks = runner.tracer.history.marks
            await insist(partial(verdicts.announce, context, feed, marks, self._announced))
            self._announced = len(marks)

    def _score(self, runner: LogRunner, stored: dict[int, Bits]) -> tuple[Progress, Summary]:
        began, tracer = time.monotonic(), runner.tracer
        trace_slice(runner, stored)
        steps = len(tracer.history)
        level = tracer.scheme.level(max(steps, 1))
        summary = Summary(
            tracer.leaders(LEADERS),
            level if math.isfinite(level) else tracer.scheme.threshold,
            int(tracer.history.segments[-1]) if steps else -1,
        )
        self._unsaved_seconds += time.monotonic() - began
        return runner.take_progress(), summary

    def _count(self, progress: Progress) -> None:
        metrics, event, now = self._context.metrics, self._feed.event.name, time.time()
        for outcome, count in progress.outcomes.items():
            metrics.detections.labels(event, outcome.name.lower()).inc(count)
        for received in progress.received:
            metrics.latency.observe(max(now - received, 0.0))
        metrics.rejected.labels("conflict").inc(progress.outcomes[Outcome.CONFLICT])
        for segment in progress.conflicts:
            cause = f"conflict: segment {segment} was already read as the other symbol, and the first one stands"
            self._context.publisher.report(event, "conflict", cause, feed=self._feed.name, segment=segment, count=1)

    def _snapshot_due(self, busy: bool) -> bool:
        cost = self._snapshot_seconds / (_BUSY_SNAPSHOT_SHARE if busy else 1)
        if self._unsaved_seconds > max(self._context.config.snapshot_seconds, cost):
            return True
        stale = time.monotonic() - self._saved_at > max(_STALE_SNAPSHOT_SECONDS, 1000 * self._snapshot_seconds)
        return stale and self._unsaved_seconds > 0

    async def _snapshot(self, tracer: FeedTracer) -> None:
        context, began = self._context, time.monotonic()
        try:
            await snapshots.save(context.db, self._feed, context.replica, tracer.checkpoint())
        except StoreUnavailable as error:
            context.metrics.snapshots.labels("failed").inc()
            self._log.warning("snapshot not saved; recovery will take longer", cause=str(error))
        else:
            context.metrics.snapshots.labels("saved").inc()
            self._snapshot_seconds = time.monotonic() - began
        self._unsaved_seconds, self._saved_at = 0.0, time.monotonic()
