"""Reading messages from the broker into the feeds' logs. Each is acknowledged only after it is stored or refused.

One replica at a time does this, under a lease, and all replicas use the same MQTT client id. This keeps heads and
detections in order, and lets the next replica take over the broker's queue.
"""

import asyncio
import secrets
import time
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from weakref import WeakKeyDictionary

from tracer_service.protocol.bus import messages, topics
from tracer_service.protocol.bus.connection import Connection, Message, connect
from tracer_service.protocol.bus.messages import Head, Refusal
from tracer_service.service.runtime.pipeline.jumps import Jumps
from tracer_service.service.runtime.pipeline.read_check import ReadCheck
from tracer_service.service.runtime.replica import wakeups
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import cancel, forever, until_stored
from tracer_service.service.store import event as events
from tracer_service.service.store import keys
from tracer_service.service.store.changes import way_to_grow
from tracer_service.service.store.errors import Damaged, Fenced, NotFound
from tracer_service.service.store.event import Event, EventState, Feed
from tracer_service.service.store.feeds import feed_log
from tracer_service.service.store.feeds.feed_log import Appended
from tracer_service.service.store.replicas import leases
from tracer_service.service.store.sources import drills, recordings
from tracer_service.system.log import Log
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.log import Entry

log = Log(__name__)
LEASE = keys.duty_lease("ingest")
_LISTED_PER_REPORT = 100
_LOST_SESSION = (
    "the broker has lost the service's session, and with it any detections that it took while the service was down; "
    "send all recent detections again, under the same feed names"
)
# When there are many feeds, pause after a small batch of messages. The next batch is then larger, and shares the fixed
# cost of reading every feed's state.
_SMALL_ROUND, _PAUSE_PER_FEED, _LONGEST_PAUSE = 10, 50e-6, 0.02


@dataclass
class _EventBatch:
    """The messages of one batch that belong to one event."""

    event: Event
    state: EventState
    head: int
    reported: Head | None = None
    new_feeds: dict[str, Feed] = field(default_factory=dict)
    # For each feed, its detections, each paired with the head at the time that it arrived.
    detections: dict[Feed, list[tuple[int, Detection]]] = field(default_factory=dict)


def _referenced_counts(state: EventState, new_feeds: int = 0) -> tuple[int, int, int]:
    return len(state.feeds) + new_feeds, state.rows, state.actions


class Ingest:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._connection: Connection | None = None
        self._jumps = Jumps()
        self._unreported_loss = False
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
        address = context.config.broker_address()
        # This flag tells a session that the broker has lost from a first connection.
        had_session = await context.db.call("HEXISTS", keys.META, "broker_session")
        async with connect(address, session) as connection:
            # The embedded broker loses its sessions at every restart. No data is lost then, because it acknowledges
            # only messages that have been stored.
            self._unreported_loss |= had_session and not connection.resumed and not address.embedded
            await connection.subscribe(topics.EVERYTHING)
            if not had_session:
                await context.db.call("HSET", keys.META, "broker_session", 1)
            if self._unreported_loss:
                await self._report_lost_session()
            self._connection = connection
            log.info("taking detections", session=session)
            try:
                while True:
                    taken = await connection.take()
                    feeds = await self._store(taken)
                    connection.acknowledge(taken)
                    # Never pause with the embedded broker, whose publishers wait for this loop's acknowledgements.
                    if len(taken) < _SMALL_ROUND < feeds and not address.embedded:
                        await asyncio.sleep(min(feeds * _PAUSE_PER_FEED, _LONGEST_PAUSE))
            finally:
                self._connection = None

    async def _report_lost_session(self) -> None:
        """Report the loss to every open event, because there is no way to tell whose detections were lost."""
        context = self._context
        known = await context.catalogue.all()
        states = await events.read_states(context.db, known)
        log.error("detections may have been lost", cause=_LOST_SESSION)
        for event, state in zip(known, states, strict=True):
            if not state.closed:
                context.refusals.report(event, None, Refusal("lost_session", _LOST_SESSION))
        self._unreported_loss = False

    async def _store(self, taken: list[Message]) -> int:
        """Store or refuse each message. Return the total number of feeds in the events concerned."""
        received = time.time()
        intakes: dict[str, _EventBatch] = {}
        for message in taken:
            name, kind, feed = topics.split(message.topic)
            if name == topics.PROBE_EVENT:
                continue
            if kind == "detections":
                self.read_check.heard_detection()
            # Skip a retained message that the broker replays: it was already delivered live, perhaps for a deleted
            # event of the same name. Skip an empty message too: it only clears a retained one.
            if kind in topics.OUTGOING or message.retained or not message.payload:
                continue
            try:
                if name not in intakes:
                    intakes[name] = await until_stored(partial(self._open, name))
                await self._read(intakes[name], kind, feed, message)
            except Refusal as refusal:
                event = intakes[name].event if name in intakes else name
                self._context.refusals.report(event, feed or None, refusal, topic=message.topic[:512])
        await asyncio.gather(*(self._write(intake, received) for intake in intakes.values()))
        return sum(len(intake.state.feeds) for intake in intakes.values())

    async def _open(self, name: str) -> _EventBatch:
        try:
            event = await self._context.catalogue.find(name)
            state = await self._replicated_state(event)
        except NotFound as error:
            raise Refusal("unknown_event", str(error)) from None
        except Damaged as error:
            raise Refusal("damaged_store", str(error)) from None
        return _EventBatch(event, state, state.head)

    async def _replicated_state(self, event: Event) -> EventState:
        """Read the event's state, and wait until the Redis replicas have it.

        Log entries refer to feed numbers, rows and operator actions, so a failover must not be able to undo those.
        """
        db = self._context.db
        state = await events.read_state(db, event)
        if db.replicas and self._replicated.get(event) != _referenced_counts(state):
            state = await events.read_state(db, event, durably=True)
            self._replicated[event] = _referenced_counts(state)
        return state

    async def _read(self, intake: _EventBatch, kind: str, feed: str, message: Message) -> None:
        if intake.state.closed:
            raise Refusal("closed_event", f"event {intake.event.name} is closed")
        if kind == "head" and not feed:
            intake.reported = messages.parse_head(message.payload)
            await self._check_numbers(intake, None, message.topic, [intake.reported.segment])
            intake.head = intake.reported.segment
            return
        if kind != "detections":
            raise Refusal("unknown_topic", "unknown topic; publish only on head and detections/{feed}")
        try:
            topics.check_feed_name(feed)
        except ValueError as error:
            raise Refusal("unknown_topic", str(error)) from None
        batch = messages.parse_detections(message.payload, intake.event.code.length, intake.event.code.variants)
        if batch.refused:
            listed = [{"index": index, "cause": cause} for index, cause in batch.refused[:_LISTED_PER_REPORT]]
            refusal = Refusal("malformed", batch.refused[0][1])
            details = {"topic": message.topic, "entries": listed}
            self._context.refusals.report(intake.event, feed, refusal, len(batch.refused), **details)
        if drill := drills.drill_of(intake.event, feed):
            await until_stored(partial(drills.add_detections, self._context.db, intake.event, drill, batch.detections))
        elif batch.detections:
            admitted = intake.state.feeds.get(feed) or await self._admit(intake, feed)
            await self._check_numbers(intake, feed, message.topic, [each.segment for each in batch.detections])
            intake.detections.setdefault(admitted, []).extend((intake.head, each) for each in batch.detections)

    async def _check_numbers(self, intake: _EventBatch, feed: str | None, topic: str, numbers: list[int]) -> None:
        if not (cause := self._jumps.find(intake.event, topic, numbers, intake.head)):
            return
        # A recording may be of any part of the match.
        if feed not in await until_stored(partial(recordings.feeds_of, self._context.db, intake.event)):
            self._context.refusals.report(intake.event, feed, Refusal("implausible_jump", cause), topic=topic)

    async def _admit(self, intake: _EventBatch, name: str) -> Feed:
        if name not in intake.new_feeds:
            feed = await until_stored(partial(events.register_feed, self._context.db, intake.event, name))
            if feed is None:
                limit = intake.state.settings.max_feeds
                advice = way_to_grow(intake.event, "max_feeds", limit)
                raise Refusal("too_many_feeds", f"the event already has its max_feeds of {limit}; {advice}")
            intake.new_feeds[name] = feed
            self._replicated[intake.event] = _referenced_counts(intake.state, len(intake.new_feeds))
        return intake.new_feeds[name]

    async def _write(self, intake: _EventBatch, received: float) -> None:
        stamp = Entry((), intake.head, intake.state.rows, intake.state.actions, received, format=keys.FORMAT)
        token = secrets.token_hex(8)
        await asyncio.gather(*(self._append(feed, found, stamp, token) for feed, found in intake.detections.items()))
        # Store the head last, so that detections redelivered after a crash are paired with the same head as before.
        if intake.reported:
            await until_stored(partial(self._report_head, intake.event, intake.reported))

    async def _report_head(self, event: Event, head: Head) -> None:
        """Store the head, if this replica still holds the ingest lease.

        A replica that was paused until its lease expired may still have old messages. Repeated detections are harmless,
        but an old head would overwrite a newer one.
        """
        context = self._context
        if await leases.hold(context.db, [LEASE], context.replica) != [True]:
            raise Fenced("another replica has taken over ingest")
        await events.report_head(context.db, event, **vars(head))

    async def _append(self, feed: Feed, found: list[tuple[int, Detection]], stamp: Entry, token: str) -> None:
        entries = []
        for head, group in groupby(found, key=lambda pair: pair[0]):
            detections = tuple(detection for _, detection in group)
            for first in range(0, len(detections), feed_log.ENTRY_SIZE):
                entries.append(replace(stamp, head=head, detections=detections[first : first + feed_log.ENTRY_SIZE]))
        context = self._context
        try:
            appended = await until_stored(partial(feed_log.append, context.db, feed, entries, token))
        except Damaged as error:
            # Do not retry: that would not repair the data, and would block every other feed.
            return context.refusals.report(feed.event, feed.name, Refusal("damaged_store", str(error)), len(found))
        if appended is Appended.REFUSED_AS_RETIRED:
            advice = "report under another name, but never resend detections that you chose by looking at their scores"
            refusal = Refusal("retired_feed", f"feed {feed.name} is retired; {advice}")
            topic = topics.detections(feed.event.name, feed.name)
            return context.refusals.report(feed.event, feed.name, refusal, len(found), topic=topic)
        context.wakeups.announce(wakeups.detections(feed) if appended is Appended.WITH_OWNER else wakeups.unowned(feed))
