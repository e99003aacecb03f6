"""The encoder's metrics."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from tracer_service.system.metrics import gauge

if TYPE_CHECKING:
    from prometheus_client import Metric

    from tracer_service.encoder.job import Progress


def of_encoder(event: str, progress: "Progress | None") -> Iterator["Metric"]:
    """`progress` is None until the source has sent its first pictures."""
    is_missing = progress is None or progress.source_missing
    yield gauge("encoder_source_missing", "1 while the source sends nothing.", is_missing, event=event)
    if progress:
        yield gauge("encoder_speed", "Seconds of video encoded each second, lately.", progress.speed, event=event)
        yield gauge("encoder_lag_seconds", "How far the output is behind the clock.", progress.lag, event=event)
