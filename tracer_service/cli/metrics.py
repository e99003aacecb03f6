"""The `--metrics` option of `tracer encode`, `tracer origin` and `tracer watcher`."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from tracer_service.cli.output import note
from tracer_service.errors import UserError
from tracer_service.protocol.source_phase import Phase

if TYPE_CHECKING:
    from prometheus_client import Metric

    from tracer_service.encoder.job import Progress
    from tracer_service.watcher.watcher import Watcher

MetricsAddress = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Serve Prometheus metrics here, with no password.")
]


@dataclass(eq=False)
class _Collector:
    read: Callable[[], Iterable["Metric"]]

    def collect(self) -> Iterable["Metric"]:
        return self.read()


@contextmanager
def served(address: str | None, read: Callable[[], Iterable["Metric"]]) -> Iterator[None]:
    """`read` is called at each scrape, on the server's thread. With no address, nothing is served."""
    if address is None:
        yield
        return
    from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server

    from tracer_service.service.runtime.replica.config import split_listen
    from tracer_service.system.urls import bracketed

    registry = CollectorRegistry()
    registry.register(_Collector(read))
    ProcessCollector(registry=registry)
    try:
        host, port = split_listen("" if "/" in address else address)
        server, _ = start_http_server(port, host, registry)
    except ValueError as error:
        raise UserError(f"--metrics {error}") from None
    except OSError as error:
        raise UserError(f"--metrics cannot listen at {address}: {error.strerror}") from None
    note(f"Serving metrics at http://{bracketed(host)}:{server.server_port}/metrics")
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()


def of_encoder(event: str, progress: "Progress | None") -> Iterator["Metric"]:
    """`progress` is None until the source has sent its first pictures."""
    is_missing = progress is None or progress.source_missing
    yield _gauge("encoder_source_missing", "1 while the source sends nothing.", is_missing, event=event)
    if progress:
        yield _gauge("encoder_speed", "Seconds of video encoded each second, lately.", progress.speed, event=event)
        yield _gauge("encoder_lag_seconds", "How far the output is behind the clock.", progress.lag, event=event)


def of_origin(event: str, outcomes: dict[str, int]) -> Iterator["Metric"]:
    from prometheus_client.core import CounterMetricFamily

    text = "Video segments, once for each rendition and format."
    segments = CounterMetricFamily("tracer_origin_segments", text, labels=["event", "outcome"])
    for outcome, count in outcomes.items():
        segments.add_metric([event, outcome], count)
    yield segments


def of_watcher(watcher: "Watcher", capacity: int) -> Iterator["Metric"]:
    from prometheus_client.core import GaugeMetricFamily

    reports = watcher.reports
    counts = Counter(report["phase"] for report in reports)
    sources = GaugeMetricFamily("tracer_watcher_sources", "Sources that this watcher has.", labels=["state"])
    for phase in get_args(Phase):
        sources.add_metric([phase], counts[phase])
    yield sources
    yield _gauge("watcher_capacity", "The most sources that this watcher takes.", capacity)
    delay = max((report["delay_seconds"] or 0 for report in reports if report["phase"] == "reading"), default=0)
    yield _gauge("watcher_largest_delay_seconds", "The largest delay among the sources being read.", delay)


def _gauge(name: str, text: str, value: float, **labels: str) -> "Metric":
    from prometheus_client.core import GaugeMetricFamily

    gauge = GaugeMetricFamily(f"tracer_{name}", text, labels=list(labels))
    gauge.add_metric(list(labels.values()), value)
    return gauge
