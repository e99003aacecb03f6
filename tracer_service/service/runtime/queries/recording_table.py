"""What has become of each uploaded recording, and how much more video a feed needs."""

import asyncio
import math
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from tracer_service.service.runtime.pipeline import verdicts
from tracer_service.service.runtime.queries.conditions import counted
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.event import Event, Feed, read_state, seconds_of
from tracer_service.service.store.feeds import records
from tracer_service.service.store.feeds.status import FeedStatus, status_of
from tracer_service.service.store.sources import recordings, tasks
from tracer_service.service.store.sources.recordings import Recording
from tracer_service.service.store.sources.tasks import Task
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.plan import walk
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import EventSettings

RecordingState = Literal["waiting", "reading", "tracing", "traced", "too-short", "no-match", "failed"]
# The time that the broker and the service get to store a finished recording's detections.
_STORING_SECONDS = 30
_UNTAKEN_SECONDS = 15
# Nearly every single account is caught within this multiple of the mean number of segments.
_MARGIN = 1.5


@dataclass(frozen=True)
class RecordingRow:
    recording: Recording
    state: RecordingState
    # The state's cause or result, and the way forward.
    text: str
    read: int
    seconds_needed: int | None = None


@lru_cache(maxsize=64)
def _segments_for_one_account(settings: EventSettings) -> float | None:
    return walk.expected_segments(build_scheme(settings), 1)


async def seconds_needed(event: Event, scored: int, catches: int) -> int | None:
    """How much more video should trace a single account. None if the feed has a catch, or has had that much.

    It is computed from the number of segments alone, so it tells nobody which video would raise whose score.
    """
    if catches or not (mean := await asyncio.to_thread(_segments_for_one_account, event.settings)):
        return None
    missing = _MARGIN * mean - scored
    return math.ceil(missing * event.settings.segment_seconds) if missing > 0 else None


async def rows(context: Context, event: Event) -> list[RecordingRow]:
    db = context.db
    # Tasks are read first, so that a recording that finishes meanwhile is not taken for lost.
    unfinished, feeds = await tasks.of_event(db, event), (await read_state(db, event)).feeds
    found = []
    for each in await recordings.of_event(db, event):
        if each.finished:
            found.append(await _finished(context, each, feeds.get(each.feed)))
        else:
            found.append(await _unfinished(context, event, each, unfinished.get(each.id)))
    return found


async def _unfinished(context: Context, event: Event, recording: Recording, task: Task | None) -> RecordingRow:
    age = time.time() - seconds_of(recording.added)
    if age > _UNTAKEN_SECONDS and not (task and await recordings.has_content(context.db, event, recording)):
        return RecordingRow(recording, "failed", "The file was not read, and is no longer stored. Upload it again.", 0)
    if task and await context.db.call_batched("EXISTS", event.keys.task_lease(task.id)):
        return RecordingRow(recording, "reading", task.progress.cause, task.progress.read)
    advice = "No watcher has taken it yet. They are reading other recordings, or none has this event's originals."
    return RecordingRow(recording, "waiting", advice if age > _UNTAKEN_SECONDS else "", 0)


async def _finished(context: Context, recording: Recording, feed: Feed | None) -> RecordingRow:
    def row(state: RecordingState, text: str, seconds: int | None = None) -> RecordingRow:
        return RecordingRow(recording, state, text, recording.read, seconds)

    if recording.cause:
        return row("failed", recording.cause)
    status = feed and await status_of(context.db, feed)
    if not (feed and status and logged(status) >= min(recording.logged_before + 1, recording.published)):
        if time.time() - seconds_of(recording.finished or "") < _STORING_SECONDS:
            return row("tracing", "")
        return row(
            "failed", "The service has not stored its detections. See the event's refusals, and upload it again."
        )
    has_all = logged(status) >= recording.logged_before + recording.published
    if status.backlog or not (has_all or time.time() - seconds_of(recording.finished or "") > _STORING_SECONDS):
        return row("tracing", "")
    if status.summary.catches:
        if status.announced < status.milestones:
            status, record = await records.read_unannounced(context.db, feed, status.steps)
            await verdicts.announce(context, feed, record, status.announced)
        return row("traced", f"Feed {feed.name} has traced {counted(status.summary.catches, 'account', 'accounts')}.")
    so_far = f"Feed {feed.name} has {status.steps * feed.event.settings.segment_seconds:,.0f} s of video"
    more = "Add all further recordings of this pirate to the same feed."
    if seconds := await seconds_needed(feed.event, status.steps, 0):
        return row("too-short", f"{so_far}. One account needs up to about {seconds:,} s more. {more}", seconds)
    if status.has_no_signal:
        return row("no-match", f"{so_far}, but its marks do not fit this event's code. Is it of another event?")
    causes = "It may mix several, or show an account that has been reinstated since."
    return row("no-match", f"{so_far}, which is usually enough for one account. {causes} {more}")


def logged(status: FeedStatus) -> int:
    return sum(status.outcomes[each] for each in Outcome) + status.backlog
