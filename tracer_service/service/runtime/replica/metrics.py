"""Prometheus metrics. No label contains a user id, or text from a refused message.

`registry` can be read without a token, so nothing in it may depend on the row of a user who is not accused. Metrics
that do are in `Scores`.
"""

from collections.abc import Callable, Iterator, Sequence

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, disable_created_metrics
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from tracer_service.protocol.bus.messages import REASONS
from tracer_service.service.runtime.replica.inventory import Inventory, InventoryItem
from tracer_service.service.store.event import EventState
from tracer_service.service.store.feeds.status import FeedStatus
from tracer_service.service.store.users.rollbacks import why_stopped
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.feed.signal import Signal

_LATENCY_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)


def _of_signal(read: Callable[[Signal], float]) -> Callable[[FeedStatus], float | None]:
    return lambda status: read(status.summary.signal) if status.summary.signal and not _parked(status) else None


def _parked(status: FeedStatus) -> bool:
    return status.owner is None and not status.unfinished


_FEED_GAUGES: dict[str, tuple[str, Callable[[FeedStatus], float | None]]] = {
    "threshold": ("Score at which a user is accused now.", lambda status: status.summary.threshold),
    "scored_detections": ("Detections that were scored.", lambda status: status.outcomes[Outcome.SCORED]),
    "discarded_detections": (
        "Detections that were traced and not scored.",
        lambda status: sum(status.outcomes.values()) - status.outcomes[Outcome.SCORED],
    ),
    "backlog_detections": ("Detections logged and not yet traced.", lambda status: status.backlog),
    "last_detection_timestamp_seconds": (
        "When a detection was last logged.",
        lambda status: status.last_detection,
    ),
    "feed_owned": (
        "1 while a replica holds the feed's lease. A parked feed needs none, and has no series.",
        lambda status: None if _parked(status) else status.owner is not None,
    ),
    "feed_parked": ("1 while the feed is idle and holds no memory.", _parked),
    "signal_absent": ("1 while the symbols follow no alignment.", _of_signal(lambda signal: signal.state == "absent")),
    "signal_offset": ("The reported segment number less the true one.", _of_signal(lambda signal: signal.offset)),
    "signal_swapped": ("1 if variants are reported swapped.", _of_signal(lambda signal: signal.swapped)),
}

_EVENT_GAUGES: dict[str, tuple[str, Callable[[EventState], float | None]]] = {
    "enrolled_users": ("Users enrolled in an open event, plus any rows that were skipped.", lambda state: state.rows),
    "max_users": ("Users that an open event has room for.", lambda state: state.settings.users),
    "feeds": ("Feeds that an open event has had.", lambda state: len(state.feeds)),
    "max_feeds": ("Feeds that an open event has room for.", lambda state: state.settings.max_feeds),
    "stream_unmarked": ("1 while the origin gives every viewer the same.", lambda state: bool(state.unmarked_since)),
    "match_ended": ("1 once the match is over, until a new segment comes.", lambda state: state.is_over),
    "head_age_seconds": ("Time since the head of a running stream last moved.", lambda state: state.head_age),
}


class Metrics:
    """Counters cover this replica's own work. Gauges that describe the store are the same on every replica."""

    def __init__(self, inventory: Inventory, destinations: list[str], memory_limit: int) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(_StoreGauges(inventory, destinations, memory_limit))

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(name, text, labels, namespace="tracer", registry=registry)

        self.detections = counter("detections", "Detections traced, by outcome.", "event", "outcome")
        self.disconnects = counter("disconnects", "Users disconnected.", "event")
        self.rejected = counter("rejected", "Messages and batch entries refused, by reason.", "reason")
        self.delivered = counter("notices_delivered", "Notices a destination confirmed.", "destination")
        self.delivery_failures = counter("delivery_failures", "Failed delivery attempts.", "destination")
        self.snapshots = counter("snapshots", "Score snapshots, by result.", "result")
        self.latency = Histogram(
            "tracer_processing_latency_seconds",
            "From receiving a detection to storing its result.",
            buckets=_LATENCY_BUCKETS,
            registry=registry,
        )
        self.connected = Gauge("tracer_connected", "1 while the connection works.", ["peer"], registry=registry)
        self.owned = Gauge("tracer_owned_feeds", "Feeds this replica traces.", registry=registry)
        self._events: set[str] = set()
        # Create each series at zero. Otherwise Prometheus's increase() would miss its first count.
        for reason in REASONS:
            self.rejected.labels(reason)
        for result in ("saved", "loaded", "failed", "damaged"):
            self.snapshots.labels(result)
        for name in destinations:
            self.delivered.labels(name)
            self.delivery_failures.labels(name)

    def follow(self, items: Sequence[InventoryItem]) -> None:
        """Start the series of new events, and end those of deleted ones."""
        events = {item.event.name for item in items}
        for event in events - self._events:
            self.disconnects.labels(event)
            for outcome in Outcome:
                self.detections.labels(event, outcome.name.lower())
        for event in self._events - events:
            self.disconnects.remove(event)
            for outcome in Outcome:
                self.detections.remove(event, outcome.name.lower())
        self._events = events


class _StoreGauges(Collector):
    def __init__(self, inventory: Inventory, destinations: list[str], memory_limit: int) -> None:
        self._inventory, self._destinations, self._memory_limit = inventory, destinations, memory_limit

    def collect(self) -> Iterator[GaugeMetricFamily]:
        items = self._inventory.latest
        for name, (text, read) in _FEED_GAUGES.items():
            family = GaugeMetricFamily(f"tracer_{name}", text, labels=["event", "feed"])
            for item in items:
                for feed, status in item.live_feeds:
                    if (value := read(status)) is not None:
                        family.add_metric([item.event.name, feed.name], value)
            yield family
        for name, (text, of_state) in _EVENT_GAUGES.items():
            family = GaugeMetricFamily(f"tracer_{name}", text, labels=["event"])
            for item in (item for item in items if not item.state.closed):
                if (value := of_state(item.state)) is not None:
                    family.add_metric([item.event.name], value)
            yield family
        text = "1 while an event enrols no new users, because the store may have forgotten some."
        stopped = GaugeMetricFamily("tracer_enrolment_stopped", text, labels=["event"])
        for item in (item for item in items if not item.state.closed):
            stopped.add_metric([item.event.name], bool(why_stopped(item.event, item.state, self._memory_limit)))
        yield stopped
        passed = GaugeMetricFamily("tracer_drill_passed", "1 if the latest finished drill passed.", labels=["event"])
        text = "When the latest drill finished."
        finished = GaugeMetricFamily("tracer_drill_finished_timestamp_seconds", text, labels=["event"])
        for item in (item for item in items if not item.state.closed):
            if drill := item.drills.last_finished:
                passed.add_metric([item.event.name], not drill.failed)
                finished.add_metric([item.event.name], drill.finished or 0)
        yield from (passed, finished)
        undelivered = GaugeMetricFamily(
            "tracer_undelivered_notices",
            "Notices a destination has yet to confirm.",
            labels=["event", "destination"],
        )
        for item in items:
            for destination in self._destinations:
                undelivered.add_metric([item.event.name, destination], item.state.undelivered(destination))
        yield undelivered


class Scores(Collector):
    """The top scores, which need a token: they reveal a user's symbols, and whoever knows those can frame the user."""

    def __init__(self, items: Sequence[InventoryItem], shown: bool) -> None:
        self._items, self._shown = items, shown

    def collect(self) -> Iterator[GaugeMetricFamily]:
        yield GaugeMetricFamily("tracer_scores_shown", "1 if this scrape sent the read-only token.", self._shown)
        text = "Highest score of a user who is not accused; 0 without the read-only token."
        family = GaugeMetricFamily("tracer_top_score", text, labels=["event", "feed"])
        for item in self._items:
            for feed, status in item.live_feeds:
                # Always emit the series, because even the existence of a leader reveals something about the rows.
                leaders = status.summary.leaders if self._shown else ()
                family.add_metric([item.event.name, feed.name], leaders[0][1] if leaders else 0)
        yield family
