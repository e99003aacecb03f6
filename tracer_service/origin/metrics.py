"""The origin's metrics."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from prometheus_client import Metric


def of_origin(event: str, outcomes: dict[str, int]) -> Iterator["Metric"]:
    from prometheus_client.core import CounterMetricFamily

    text = "Video segments, once for each rendition and format."
    segments = CounterMetricFamily("tracer_origin_segments", text, labels=["event", "outcome"])
    for outcome, count in outcomes.items():
        segments.add_metric([event, outcome], count)
    yield segments
