"""Tracing one feed: rebuild its state, then process its log in short time slices, with a commit after each."""

import asyncio
import math
import time
from functools import partial

from tracer_service.protocol.bus.messages import Refusal
from tracer_service.service.runtime.pipeline import verdicts
from tracer_service.service.runtime.pipeline.snapshots import Snapshotter
from tracer_service.service.runtime.replica import wakeups
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import until_stored, woken
from tracer_service.service.runtime.replica.scoring import Work
from tracer_service.service.store.event import Feed
from tracer_service.service.store.feeds import feed_log, records, snapshots
from tracer_service.service.store.feeds.status import FeedStatus, Summary, status_of
from tracer_service.service.store.users import standings
from tracer_service.system.log import Log
from tracer_service.tracing.feed import numbering
from tracer_service.tracing.feed.log import LogRunner, Position, Progress
from tracer_service.tracing.feed.record import CHAPTER
from tracer_service.tracing.feed.recovery import Recovery
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestones import Finding

_QUIET_SECONDS = 0.25
_POLL_SECONDS = 10.0
# A feed is parked after `park_seconds` or this many segment durations without a detection, whichever is longer.
_PARK_SEGMENTS = 3
LEADERS = 10
# Look-ups and charts cover this many recent steps. They go further back only to explain a catch or a high score.
_STEPS_SHOWN = 4 * CHAPTER


def summarise(tracer: FeedTracer) -> Summary:
    """The summary that a feed's owner stores, so that other replicas can show the feed without its scores."""
    scheme, history, leaders = tracer.scheme, tracer.history, tracer.leaders(LEADERS)
    level = scheme.level(max(len(history), 1))
    return Summary(
        leaders,
        level if math.isfinite(level) else scheme.threshold,
        numbering.position(history.segments),
        tracer.signal,
        history.epoch,
        scheme.footprint(history).size,
        history.horizon,
        max(history.horizon, _shown_from(tracer, leaders)) if scheme.has_horizon else 0,
    )


def _shown_from(tracer: FeedTracer, leaders: list[tuple[int, float]]) -> int:
    history = tracer.history
    recent = len(history) - _STEPS_SHOWN
    if recent <= history.horizon or (leaders and leaders[0][1] > tracer.scheme.threshold / 2):
        return 0
    findings = (each for each in history.accused.values() if each and each.step > recent)
    return min([recent, *(each.step - (each.stretch or each.step) for each in findings)])


def trace_slice(runner: LogRunner, seconds: float, step_limit: float = math.inf) -> None:
    """Trace for a short while, stopping at once at an accusation so that it is stored without delay."""
    deadline = time.monotonic() + seconds
    while not runner.step():
        if runner.idle or time.monotonic() > deadline or len(runner.tracer.history) >= step_limit:
            break


async def refill(context: Context, feed: Feed, runner: LogRunner, until: Position | None = None) -> bool:
    """Queue the next log entries, and the operator actions that they refer to. Return True at the end of the log."""
    entries = await feed_log.read(context.db, feed, runner.position)
    if any(entry.actions > min(len(runner.actions), runner.position.actions) for entry in entries):
        runner.actions = await standings.actions(context.db, feed.event)
    runner.queue(entries, until)
    return len(entries) < feed_log.ENTRIES_PER_READ


def park_seconds(context: Context, feed: Feed) -> float:
    return max(context.config.park_seconds, _PARK_SEGMENTS * feed.event.settings.segment_seconds)


def size_needed(feed: Feed, status: FeedStatus) -> int:
    return status.summary.size or feed.event.scheme.footprint(History()).size


class Worker:
    """Traces one feed. It stops by itself if the feed stays idle, or needs more memory than is free."""

    def __init__(self, context: Context, feed: Feed) -> None:
        self._context, self.feed = context, feed
        self._log = Log(__name__, event=feed.event.name, feed=feed.name)
        self.stopping = self._caught_up = False
        self.work = Work.HEAVY
        # When the worker last ran out of detections. None while it has some.
        self.idle_since: float | None = None
        self._snapshotter = Snapshotter(context, feed)

    def stop(self) -> None:
        """Ask the worker to finish its current time slice, save the scores and return."""
        self.stopping = True
        self._context.wakeups.wake(wakeups.detections(self.feed))

    async def run(self) -> None:
        context = self._context
        with context.wakeups.listen(wakeups.detections(self.feed)) as arrival:
            if (runner := await self._recover()) is None:
                return
            try:
                while not self.stopping:
                    await self._follow(runner, arrival)
                await self._leave(runner)
            finally:
                await self._snapshotter.abandon()

    async def _follow(self, runner: LogRunner, arrival: asyncio.Event) -> None:
        if runner.idle:
            if self._caught_up:
                await self._wait(runner, arrival)
            self._caught_up = await until_stored(partial(refill, self._context, self.feed, runner))
        if not runner.idle:
            self.idle_since = None
            await self._trace(runner)
            self._snapshotter.start_if_due(runner.tracer, busy=True)

    async def _wait(self, runner: LogRunner, arrival: asyncio.Event) -> None:
        self.idle_since = self.idle_since or time.monotonic()
        if (left := self.idle_since + park_seconds(self._context, self.feed) - time.monotonic()) <= 0:
            self.stopping = True
        elif self.work is Work.LIGHT or not await woken(arrival, _QUIET_SECONDS):
            self._snapshotter.start_if_due(runner.tracer, busy=False)
            await woken(arrival, min(left, _POLL_SECONDS))

    async def _leave(self, runner: LogRunner) -> None:
        if self.work is Work.LIGHT:
            return
        status = await status_of(self._context.db, self.feed)
        if status.retired and not status.backlog:
            return await self._snapshotter.discard()
        await self._snapshotter.finish(runner.tracer)
        await snapshots.let_expire(self._context.db, self.feed)

    async def _recover(self) -> LogRunner | None:
        context, feed, event, began = self._context, self.feed, self.feed.event, time.monotonic()
        status, record = await records.read(context.db, feed)
        if status.announced < status.milestones:
            await self._announce(status.steps)
        if not context.memory.hold(self, size_needed(feed, status)):
            return None
        light = event.scheme.has_lone_mode and record.promotion() is None
        self._choose_work(light, status.has_no_signal)
        checkpoint = None if light else await self._snapshotter.load(status)
        recovery = await context.scoring.run(partial(Recovery, event.scheme, event.code, record, checkpoint), self.work)
        while not light and await context.scoring.run(partial(self._redo_slice, recovery), self.work):
            # Stop during a long recovery too, because another feed may be waiting for this memory.
            if self.stopping:
                await self._snapshotter.finish(recovery.tracer)
                return None
        redone = len(recovery.tracer.history) - recovery.first_step
        self._log.info("tracing feed", redone=redone, seconds=round(time.monotonic() - began, 3))
        return LogRunner(recovery.tracer, status.position)

    def _redo_slice(self, recovery: Recovery) -> bool:
        """Run the recovery for one time slice. Return False if it was already complete."""
        began, redone = time.monotonic(), 0
        while (not redone or time.monotonic() < began + self.work.slice_seconds) and recovery.advance():
            redone += 1
        if redone:
            self._snapshotter.unsaved_seconds += time.monotonic() - began
        return redone > 0

    async def _trace(self, runner: LogRunner) -> None:
        context, feed, tracer = self._context, self.feed, runner.tracer
        step_limit = await self._snapshotter.step_limit(tracer)
        progress, summary = await context.scoring.run(partial(self._score, runner, step_limit), self.work)
        await until_stored(partial(records.commit, context.db, feed, context.replica, progress, summary))
        self._count(progress)
        if any(isinstance(milestone, Finding) for milestone in progress.milestones):
            await until_stored(partial(self._announce, len(tracer.history)))
        footprint = tracer.scheme.footprint(tracer.history)
        if footprint.light and self.work is not Work.LIGHT:
            await self._snapshotter.discard()
        self._choose_work(footprint.light, summary.signal is not None and summary.signal.state == "absent")
        self.stopping |= not context.memory.hold(self, footprint.size)

    def _choose_work(self, light: bool, no_signal: bool) -> None:
        self.work = Work.LIGHT if light else Work.DOUBTFUL if no_signal else Work.HEAVY

    async def _announce(self, steps: int) -> None:
        status, record = await records.read_unannounced(self._context.db, self.feed, steps)
        await verdicts.announce(self._context, self.feed, record, status.announced)

    def _score(self, runner: LogRunner, step_limit: float) -> tuple[Progress, Summary]:
        began = time.monotonic()
        trace_slice(runner, self.work.slice_seconds, step_limit)
        summary = summarise(runner.tracer)
        if self.work is not Work.LIGHT:
            self._snapshotter.unsaved_seconds += time.monotonic() - began
        return runner.take_progress(), summary

    def _count(self, progress: Progress) -> None:
        metrics, event, now = self._context.metrics, self.feed.event, time.time()
        for outcome, count in progress.outcomes.items():
            metrics.detections.labels(event.name, outcome.name.lower()).inc(count)
        for received in progress.received:
            metrics.latency.observe(max(now - received, 0.0))
        for segment in progress.conflicts:
            cause = f"conflict: segment {segment} was already read as another symbol, and the first reading is kept"
            self._context.refusals.report(event, self.feed.name, Refusal("conflict", cause), segment=segment)
