"""Serving the metrics of the encoder, the origin or a watcher to Prometheus."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tracer_service.errors import UserError
from tracer_service.system.log import Log
from tracer_service.system.urls import bracketed, split_listen

if TYPE_CHECKING:
    from prometheus_client import Metric


log = Log(__name__)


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
    log.info(f"Serving metrics at http://{bracketed(host)}:{server.server_port}/metrics")
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()


def gauge(name: str, text: str, value: float, **labels: str) -> "Metric":
    from prometheus_client.core import GaugeMetricFamily

    family = GaugeMetricFamily(f"tracer_{name}", text, labels=list(labels))
    family.add_metric(list(labels.values()), value)
    return family
