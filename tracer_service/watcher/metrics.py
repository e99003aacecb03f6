"""The watcher's metrics."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, get_args

from tracer_service.protocol.reports import Phase
from tracer_service.system.metrics import gauge

if TYPE_CHECKING:
    from prometheus_client import Metric

    from tracer_service.watcher.watcher import Watcher


def of_watcher(watcher: "Watcher", capacity: int) -> Iterator["Metric"]:
    from prometheus_client.core import GaugeMetricFamily

    reports = watcher.reports
    counts = Counter(report["phase"] for report in reports)
    sources = GaugeMetricFamily("tracer_watcher_sources", "Sources that this watcher has.", labels=["state"])
    for phase in get_args(Phase):
        sources.add_metric([phase], counts[phase])
    yield sources
    yield gauge("watcher_capacity", "The most sources that this watcher takes.", capacity)
    delay = max((report["delay_seconds"] or 0 for report in reports if report["phase"] == "reading"), default=0)
    yield gauge("watcher_largest_delay_seconds", "The largest delay among the sources being read.", delay)
