"""Tracing a log, or a detector's saved file, again. Nothing is stored and nobody is disconnected."""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from tracer_service.service.runtime.pipeline.worker import refill, trace_slice
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.scoring import Work
from tracer_service.service.store import keys
from tracer_service.service.store.errors import Conflict
from tracer_service.service.store.event import Event, Feed, read_state
from tracer_service.service.store.feeds import records
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.log import Action, Entry, LogRunner, Position
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.feed.signal import Signal
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestones import Finding

Abandoned = Callable[[], Awaitable[bool]]


@dataclass(frozen=True)
class Replay:
    outcomes: Counter[Outcome]
    findings: list[Finding]
    signal: Signal | None
    # Whether replaying a feed's log gave the same accusations and counts as its record. None when replaying a file.
    agrees: bool | None = None


async def of_log(context: Context, feed: Feed, abandoned: Abandoned) -> Replay:
    status, record = await records.read_milestones(context.db, feed)
    if status.trimmed:
        raise Conflict(f"retention has trimmed the log of feed {feed.name}; `tracer verify` still checks its evidence")

    async def more(runner: LogRunner) -> None:
        if runner.position != status.position:
            await refill(context, feed, runner, status.position)

    replay = await _run(context, feed.event, more, abandoned, feed.number)
    stored = [milestone for milestone in record.milestones if isinstance(milestone, Finding)]
    same = [(each.row, each.step) for each in stored] == [(each.row, each.step) for each in replay.findings]
    return replace(replay, agrees=same and replay.outcomes == Counter(status.outcomes))


async def of_detections(
    context: Context, event: Event, detections: Sequence[Detection], abandoned: Abandoned
) -> Replay:
    state = await read_state(context.db, event)
    waiting = [Entry(tuple(detections), -1, state.rows, len(state.changes), 0.0, format=keys.FORMAT)]

    async def more(runner: LogRunner) -> None:
        runner.actions = [Action("change", settings=change["settings"]) for change in state.changes]
        runner.queue(waiting)
        waiting.clear()

    return await _run(context, event, more, abandoned)


async def _run(
    context: Context, event: Event, more: Callable[[LogRunner], Awaitable[None]], abandoned: Abandoned, feed: int = 0
) -> Replay:
    runner = LogRunner(FeedTracer(event.scheme, event.code, History(feed, event.code.variants)), Position())
    outcomes, findings = Counter[Outcome](), list[Finding]()
    try:
        await more(runner)
        while not runner.idle and not await abandoned():
            if not context.memory.hold(runner, size := event.scheme.footprint(runner.tracer.history).size):
                free = context.memory.free + context.memory.held_by(runner)
                raise Conflict(f"a replay needs {size:,} bytes, but live feeds leave only {free:,} on this replica")
            await context.scoring.run(partial(trace_slice, runner, Work.HEAVY.slice_seconds))
            progress = runner.take_progress()
            outcomes += progress.outcomes
            findings += (milestone for milestone in progress.milestones if isinstance(milestone, Finding))
            if runner.idle:
                await more(runner)
        return Replay(outcomes, findings, runner.tracer.signal)
    finally:
        context.memory.release(runner)
