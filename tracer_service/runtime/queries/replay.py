"""Tracing a log, or a detector's saved file, again. Nothing is stored and nobody is disconnected."""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from tracer_service.runtime.pipeline.worker import refill, trace_slice
from tracer_service.runtime.replica.context import Context
from tracer_service.store import keys
from tracer_service.store.errors import Conflict
from tracer_service.store.event import Event, Feed, read_state
from tracer_service.store.feeds import records
from tracer_service.tracing.feed.log import Entry, LogRunner, Position
from tracer_service.tracing.feed.record import Detection, Outcome
from tracer_service.tracing.feed.signal import Signal
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.history import Finding

Abandoned = Callable[[], Awaitable[bool]]


@dataclass(frozen=True)
class Replay:
    outcomes: Counter[Outcome]
    findings: list[Finding]
    signal: Signal | None
    # For a log: whether the replay reaches the same accusations as the stored record.
    agrees: bool | None = None


async def of_log(context: Context, feed: Feed, abandoned: Abandoned) -> Replay:
    status, record = await records.read(context.db, feed, journal=False)

    async def more(runner: LogRunner) -> None:
        if runner.position != status.position:
            await refill(context, feed, runner, status.position)

    replay = await _run(context, feed.event, more, abandoned)
    stored = [mark for mark in record.marks if isinstance(mark, Finding)]
    same = [(each.row, each.step) for each in stored] == [(each.row, each.step) for each in replay.findings]
    return replace(replay, agrees=same and replay.outcomes == Counter(status.outcomes))


async def of_detections(
    context: Context, event: Event, detections: Sequence[Detection], abandoned: Abandoned
) -> Replay:
    state = await read_state(context.db, event)
    waiting = [Entry(tuple(detections), -1, state.enrolled, 0, 0.0, format=keys.FORMAT)]

    async def more(runner: LogRunner) -> None:
        runner.queue(waiting)
        waiting.clear()

    return await _run(context, event, more, abandoned)


async def _run(
    context: Context, event: Event, more: Callable[[LogRunner], Awaitable[None]], abandoned: Abandoned
) -> Replay:
    size = event.scheme.screen_bytes()
    if size > context.free_bytes:
        raise Conflict(f"a replay needs {size:,} bytes, and live feeds leave this replica {context.free_bytes:,}")
    context.free_bytes -= size
    try:
        runner = LogRunner(await context.compute(partial(FeedTracer, event.scheme, event.code)), Position())
        outcomes: Counter[Outcome] = Counter()
        await more(runner)
        while not runner.idle and not await abandoned():
            await context.compute(partial(trace_slice, runner, {}))
            outcomes += runner.take_progress().outcomes
            if runner.idle:
                await more(runner)
        return Replay(outcomes, runner.tracer.history.findings, runner.tracer.signal)
    finally:
        context.free_bytes += size
