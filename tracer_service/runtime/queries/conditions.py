"""The one list of conditions that need a person. The console shows them, and the alerts fire on `tracer_condition`.

Each has an alert of its name in deploy/prometheus/alerts.yml, and a runbook entry in docs/operations.md.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector


class Condition(Enum):
    """The most pressing come first. The values are the alert's name and the API's `kind`."""

    STALLED = "TracerStreamStalled", "stalled"
    NO_EDGE = "TracerNoEdge", "no-edge"
    UNMARKED = "TracerStreamUnmarked", "unmarked"
    ENROLMENT_STOPPED = "TracerEnrolmentStopped", "enrolment"
    SUSPECTS = "TracerSuspectsWaiting", "suspects"
    STUCK = "TracerNoticesStuck", "stuck"
    UNDELIVERED = "TracerUndeliveredDisconnects", "undelivered"
    EDGE_DOWN = "TracerEdgeDown", "edge-down"
    EDGE_STALE = "TracerEdgeStale", "edge-stale"
    UNWATCHED = "TracerSourceUnwatched", "unwatched"
    NO_OWNER = "TracerFeedHasNoOwner", "no-owner"
    ONLY_DISCARDS = "TracerFeedOnlyDiscards", "only-discards"
    NO_SIGNAL = "TracerFeedHasNoSignal", "no-signal"
    OUT_OF_STEP = "TracerDetectorOutOfStep", "out-of-step"
    BACKLOG = "TracerBacklog", "backlog"
    FAR_FROM_HEAD = "TracerFeedFarBehind", "far-from-head"
    SILENT = "TracerDetectorSilent", "silent"
    LOST_SESSION = "TracerBrokerSessionLost", "refusals"
    REJECTED = "TracerDetectionsRejected", "refusals"
    CONFLICTS = "TracerConflictingSymbols", "refusals"
    JUMP = "TracerImplausibleJump", "refusals"
    STILL_SENDING = "TracerSendingAfterTheEnd", "refusals"
    CAPACITY = "TracerCapacityRunningOut", "capacity"

    def __init__(self, alert: str, kind: str) -> None:
        self.alert, self.kind = alert, kind


@dataclass(frozen=True)
class Need:
    """A condition that holds now."""

    condition: Condition
    # What is wrong, and what to do about it. Commands stand between backticks.
    text: str
    advice: str
    # The fields of the console's address that lead to the details, if there are any more.
    place: Mapping[str, str] = field(default_factory=dict)
    # The labels of each alert that it raises, besides the event.
    subjects: Sequence[Mapping[str, str]] = ({},)


def most_pressing_first(needs: Sequence[Need]) -> list[Need]:
    order = list(Condition)
    return sorted(needs, key=lambda need: order.index(need.condition))


class ConditionGauge(Collector):
    def __init__(self, needs: Mapping[str, Sequence[Need]]) -> None:
        """`needs` are by event, with "" for those of the whole service."""
        self._needs = needs

    def collect(self) -> Iterator[GaugeMetricFamily]:
        family = GaugeMetricFamily("tracer_condition", "1 for each condition that needs a person now.", labels=[])
        series = {
            tuple({"condition": need.condition.alert, "event": event, **subject}.items())
            for event, needs in self._needs.items()
            for need in needs
            for subject in need.subjects
        }
        for labels in sorted(series):
            family.add_sample(family.name, dict(labels), 1)
        yield family
