"""From the broker into the feeds' logs. A message is acknowledged only after it is stored or refused.

One replica at a time does this, under a lease and one client id for the whole deployment. That keeps
heads and detections in order, and lets a successor take over the broker's queue.
"""

import asyncio
import secrets
import time
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from weakref import WeakKeyDictionary

import structlog

from tracer_service.bus import messages, topics
from tracer_service.bus.connection import Connection, Message, connect
from tracer_service.bus.messages import Refusal
from tracer_service.runtime.pipeline.jumps import Jumps
from tracer_service.runtime.pipeline.read_check import ReadCheck
from tracer_service.runtime.replica import wakeups
from tracer_service.runtime.replica.context import Context
from tracer_service.runtime.replica.loops import cancel, forever, insist
from tracer_service.store import event as events
from tracer_service.store import keys
from tracer_service.store.errors import Damaged, Fenced, NotFound
from tracer_service.store.event import Event, EventState, Feed
from tracer_service.store.feeds import feed_log
from tracer_service.store.replicas import leases
from tracer_service.tracing.feed.log import Entry
from tracer_service.tracing.feed.record import Detection

log = structlog.get_logger(__name__)
LEASE = keys.duty_lease("ingest")
_LISTED_PER_REPORT = 100


@dataclass
class _Intake:
    """What a round of messages brought for one event."""

    event: Event
    state: EventState
    head: int
    head_reported: bool = False
    # By feed: each detection with the head as it was when it arrived.
    detections: dict[str, list[tuple[int, Detection]]] = field(default_factory=dict)


def _referred_to(state: EventState) -> tuple[int, int, int]:
    return len(state.feeds), state.enrolled, state.actions


class Ingest:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._connection: Connection | None = None
        self._jumps = Jumps()
        self.read_check = ReadCheck(context.config.broker_address())
        self._replicated: WeakKeyDictionary[Event, tuple[int, int, int]] = WeakKeyDictionary()

    @property
    def connected(self) -> bool:
        return self._connection is not None and self._connection.alive

    @property
    def working(self) -> bool:
        return self.connected and not self.read_check.denied

    async def run(self) -> None:
        watcher = asyncio.create_task(forever("read check", self.read_check.watch), name="read check")
        try:
            await forever("ingest", self._consume)
        finally:
            await cancel(watcher)

    async def _consume(self) -> None:
        context = self._context
        session = f"tracer-{await context.catalogue.check()}"
        async with connect(context.config.broker_address(), session) as connection:
            await connection.subscribe(topics.EVERYTHING)
            self._connection = connection
            log.info("taking detections", session=session)
            try:
                while True:
                    taken = await connection.take()
                    await self._store(taken)
                    connection.acknowledge(taken)
            finally:
                self._connection = None

    async def _store(self, taken: list[Message]) -> None:
        received = time.time()
        intakes: dict[str, _Intake] = {}
        for message in taken:
            name, kind, feed = topics.split(message.topic)
            if name == topics.PROBE_EVENT:
                continue
            if kind == "detections":
                self.read_check.heard_detection()
            # What the broker replays to a new subscription came live before, perhaps for a deleted namesake.
            # An empty message only clears a retained one.
            if kind in topics.OUTGOING or message.retained or not message.payload:
                continue
            try:
                if name not in intakes:
                    intakes[name] = await insist(partial(self._open, name))
                await self._read(intakes[name], kind, feed, message)
            except Refusal as refusal:
                self._refuse(name, refusal, topic=message.topic[:512])
        await asyncio.gather(*(self._write(intake, received) for intake in intakes.values()))

    async def _open(self, name: str) -> _Intake:
        try:
            event = await self._context.catalogue.find(name)
            state = await self._replicated_state(event)
        except NotFound as error:
            raise Refusal("unknown_event", str(error)) from None
        except Damaged as error:
            raise Refusal("damaged_store", str(error)) from None
        if state.closed:
            raise Refusal("closed_event", f"event {name} is closed")
        return _Intake(event, state, state.head)

    async def _replicated_state(self, event: Event) -> EventState:
        """A log refers to feed numbers, rows and actions, so a failover must not be able to take those back."""
        db = self._context.db
        state = await events.read_state(db, event)
        if db.replicas and self._replicated.get(event) != _referred_to(state):
            state = await events.read_state(db, event, durably=True)
            self._replicated[event] = _referred_to(state)
        return state

    async def _read(self, intake: _Intake, kind: str, feed: str, message: Message) -> None:
        if kind == "head" and not feed:
            head = messages.parse_head(message.payload)
            self._check_numbers(intake, message.topic, [head])
            intake.head, intake.head_reported = head, True
            return
        if kind != "detections":
            raise Refusal("unknown_topic", "the topics to publish on are head and detections/{feed}")
        try:
            topics.check_feed_name(feed)
        except ValueError as error:
            raise Refusal("unknown_topic", str(error)) from None
        batch = messages.parse_detections(message.payload, intake.event.code.length)
        if batch.refused:
            listed = [{"index": index, "cause": cause} for index, cause in batch.refused[:_LISTED_PER_REPORT]]
            refusal = Refusal("malformed", batch.refused[0][1])
            self._refuse(intake.event.name, refusal, len(batch.refused), topic=message.topic, entries=listed)
        if batch.detections:
            await self._admit(intake, feed)
            self._check_numbers(intake, message.topic, [each.segment for each in batch.detections])
            intake.detections.setdefault(feed, []).extend((intake.head, each) for each in batch.detections)

    def _check_numbers(self, intake: _Intake, topic: str, numbers: list[int]) -> None:
        if cause := self._jumps.find(intake.event, topic, numbers, intake.head):
            log.warning("implausible jump", event_name=intake.event.name, topic=topic, cause=cause)
            self._refuse(intake.event.name, Refusal("implausible_jump", cause), topic=topic)

    async def _admit(self, intake: _Intake, name: str) -> None:
        if name not in intake.state.feeds:
            feed = await insist(partial(events.register_feed, self._context.db, intake.event, name))
            if feed is None:
                limit = intake.event.settings.max_feeds
                raise Refusal("too_many_feeds", f"the event already has its max_feeds of {limit}")
            intake.state.feeds[name] = feed
            self._replicated[intake.event] = _referred_to(intake.state)
            self._context.wakeups.announce(wakeups.NEW_FEED)

    async def _write(self, intake: _Intake, received: float) -> None:
        stamp = Entry((), intake.head, intake.state.enrolled, intake.state.actions, received, format=keys.FORMAT)
        await asyncio.gather(
            *(self._append(intake.state.feeds[name], found, stamp) for name, found in intake.detections.items())
        )
        # The head goes last, so that detections redelivered after a crash meet the head they first met.
        if intake.head_reported:
            await insist(partial(self._report_head, intake))

    async def _report_head(self, intake: _Intake) -> None:
        """A replica that was paused past its lease holds only repeats, but its head would turn time back."""
        context = self._context
        if await leases.hold(context.db, [LEASE], context.replica) != [True]:
            raise Fenced("another replica has taken over ingest")
        await events.report_head(context.db, intake.event, intake.head)

    async def _append(self, feed: Feed, found: list[tuple[int, Detection]], stamp: Entry) -> None:
        entries = []
        for head, group in groupby(found, key=lambda pair: pair[0]):
            detections = tuple(detection for _, detection in group)
            for first in range(0, len(detections), feed_log.ENTRY_SIZE):
                entries.append(replace(stamp, head=head, detections=detections[first : first + feed_log.ENTRY_SIZE]))
        try:
            await insist(partial(feed_log.append, self._context.db, feed, entries, secrets.token_hex(8)))
        except Damaged as error:
            # Waiting would not mend it, and would hold up every other feed.
            self._refuse(feed.event.name, Refusal("damaged_store", str(error)), len(found), feed=feed.name)
        self._context.wakeups.announce(wakeups.detections(feed))

    def _refuse(self, event: str, refusal: Refusal, count: int = 1, **details: object) -> None:
        self._context.metrics.rejected.labels(refusal.reason).inc(count)
        self._context.publisher.report(event, refusal.reason, str(refusal), count=count, **details)
