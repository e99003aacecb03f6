"""The list of conditions that need a person. The console shows them, and alerts fire on `tracer_condition`.

Each condition has an alert in deploy/prometheus/alerts.yml, and a runbook entry in docs/operating/operations.md.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector


class Condition(Enum):
    """Listed most urgent first. Each value is the alert's name and the API's `kind`."""

    STALLED = "TracerStreamStalled", "stalled"
    NO_EDGE = "TracerNoEdge", "no-edge"
    EDGE_KEYS = "TracerEdgeHasWrongKeys", "edge-keys"
    UNMARKED = "TracerStreamUnmarked", "unmarked"
    VARIANT_LOST = "TracerVariantLost", "variant-lost"
    ENROLMENT_STOPPED = "TracerEnrolmentStopped", "enrolment"
    SUSPECTS = "TracerSuspectsWaiting", "suspects"
    STUCK = "TracerNoticesStuck", "stuck"
    UNDELIVERED = "TracerUndeliveredDisconnects", "undelivered"
    EDGE_DOWN = "TracerEdgeDown", "edge-down"
    EDGE_STALE = "TracerEdgeStale", "edge-stale"
    UNWATCHED = "TracerSourceUnwatched", "unwatched"
    MISSING_KEY = "TracerWatcherLacksKey", "missing-key"
    DRILL_FAILED = "TracerDrillFailed", "drill-failed"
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
    """A condition that currently applies, with the text to show for it."""

    condition: Condition
    # What is wrong, and what to do about it. Commands are written between backticks.
    text: str
    advice: str
    # The fields of the console's URL that open the page with the details. Empty if there is no such page.
    place: Mapping[str, str] = field(default_factory=dict)
    # One set of labels for each alert to raise. The event's label is added to each.
    subjects: Sequence[Mapping[str, str]] = ({},)


def most_pressing_first(needs: Sequence[Need]) -> list[Need]:
    order = list(Condition)
    return sorted(needs, key=lambda need: order.index(need.condition))


class ConditionGauge(Collector):
    def __init__(self, needs: Mapping[str, Sequence[Need]]) -> None:
        """`needs` is keyed by event name. The key "" holds the conditions of the whole service."""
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


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:].removesuffix('.')}."
