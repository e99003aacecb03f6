"""Tracing one feed: recover, then follow the log a slice at a time, committing after each."""

import asyncio
import math
import time
from functools import partial

import structlog

from tracer_service.runtime.pipeline import verdicts
from tracer_service.runtime.pipeline.snapshots import Snapshotter
from tracer_service.runtime.replica import wakeups
from tracer_service.runtime.replica.context import SLICE_SECONDS, Context
from tracer_service.runtime.replica.loops import insist, woken
from tracer_service.store import columns
from tracer_service.store.event import Feed
from tracer_service.store.feeds import feed_log, records
from tracer_service.store.feeds.records import Summary
from tracer_service.store.users import standings
from tracer_service.tracing.feed import numbering
from tracer_service.tracing.feed.log import LogRunner, Position, Progress
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.feed.tracer import FeedTracer, Recovery
from tracer_service.tracing.kernels.arrays import Bits

LEADERS = 10
_QUIET_SECONDS = 0.25
# Below this size, deriving a column is quicker than asking Redis for it.
_FETCHED_COLUMN_BYTES = 1 << 17
_FETCH_BYTES = 4 << 20
_POLL_SECONDS = 10.0


def trace_slice(runner: LogRunner, stored_columns: dict[int, Bits], step_limit: float = math.inf) -> None:
    """Trace for a short while, stopping at once at an accusation so that it is stored without delay."""
    deadline = time.monotonic() + SLICE_SECONDS
    while not runner.step(stored_columns):
        if runner.idle or time.monotonic() > deadline or len(runner.tracer.history) >= step_limit:
            break


async def refill(context: Context, feed: Feed, runner: LogRunner, until: Position | None = None) -> bool:
    """Give an idle runner the next entries, and the operator actions they refer to. True if the log has no more."""
    entries = await feed_log.read(context.db, feed, runner.position)
    if any(entry.actions > len(runner.actions) for entry in entries):
        runner.actions += await standings.actions(context.db, feed.event, len(runner.actions))
    runner.queue(entries, until)
    return len(entries) < feed_log.ENTRIES_PER_READ


class Worker:
    def __init__(self, context: Context, feed: Feed) -> None:
        self._context, self._feed = context, feed
        self._log = structlog.get_logger(__name__).bind(event_name=feed.event.name, feed=feed.name)
        self._stopping = self._caught_up = False
        self._announced = 0
        self._snapshotter = Snapshotter(context, feed)

    def stop(self) -> None:
        """Finish the slice in hand, save the scores, and return."""
        self._stopping = True
        self._context.wakeups.wake(wakeups.detections(self._feed))

    async def run(self) -> None:
        with self._context.wakeups.listen(wakeups.detections(self._feed)) as arrival:
            runner = await self._recover()
            try:
                while not self._stopping:
                    await self._follow(runner, arrival)
                await self._snapshotter.finish(runner.tracer)
            finally:
                await self._snapshotter.abandon()

    async def _follow(self, runner: LogRunner, arrival: asyncio.Event) -> None:
        if runner.idle:
            if self._caught_up and not await woken(arrival, _QUIET_SECONDS):
                self._snapshotter.start_if_due(runner.tracer, busy=False)
                await woken(arrival, _POLL_SECONDS)
            self._caught_up = await insist(partial(refill, self._context, self._feed, runner))
        if not runner.idle:
            await self._trace(runner)
            self._snapshotter.start_if_due(runner.tracer, busy=True)

    async def _recover(self) -> LogRunner:
        context, feed, began = self._context, self._feed, time.monotonic()
        status, record = await records.read(context.db, feed)
        await verdicts.announce(context, feed, record.marks, status.announced)
        self._announced = len(record.marks)
        checkpoint = await self._snapshotter.load(record)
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
            self._snapshotter.unsaved_seconds += time.monotonic() - began
        return redone > 0

    async def _trace(self, runner: LogRunner) -> None:
        context, feed = self._context, self._feed
        size = columns.size(feed.event)
        wanted = runner.upcoming(max(_FETCH_BYTES // size, 1)) if size >= _FETCHED_COLUMN_BYTES else []
        stored = await insist(partial(columns.fetch, context.db, feed.event, wanted)) if wanted else {}
        step_limit = await self._snapshotter.step_limit(runner.tracer)
        progress, summary = await context.compute(partial(self._score, runner, stored, step_limit))
        await insist(partial(records.commit, context.db, feed, context.replica, progress, summary))
        self._count(progress)
        if progress.marks:
            marks = runner.tracer.history.marks
            await insist(partial(verdicts.announce, context, feed, marks, self._announced))
            self._announced = len(marks)

    def _score(self, runner: LogRunner, stored: dict[int, Bits], step_limit: float) -> tuple[Progress, Summary]:
        began, tracer = time.monotonic(), runner.tracer
        trace_slice(runner, stored, step_limit)
        steps = len(tracer.history)
        level = tracer.scheme.level(max(steps, 1))
        summary = Summary(
            tracer.leaders(LEADERS),
            level if math.isfinite(level) else tracer.scheme.threshold,
            numbering.position(tracer.history.segments),
            tracer.signal,
        )
        self._snapshotter.unsaved_seconds += time.monotonic() - began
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
