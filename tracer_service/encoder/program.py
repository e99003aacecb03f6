"""The encoder as a program: it finds the segment length, waits for the first picture, and then encodes."""

import asyncio
import json
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import av
import cv2

from tracer_service.encoder import packaging
from tracer_service.encoder.conform import Picture
from tracer_service.encoder.encoding import Encoding, Progress
from tracer_service.encoder.settings import Settings
from tracer_service.encoder.source import Connected, Ended, Source
from tracer_service.errors import UserError
from tracer_service.protocol.client.api import ApiError
from tracer_service.protocol.client.detector import ServiceAccess
from tracer_service.system.log import Log
from tracer_service.system.metrics import gauge, served
from tracer_service.system.processes import heartbeat
from tracer_service.system.program import Program
from tracer_service.tracing.settings import LETTERS

if TYPE_CHECKING:
    from prometheus_client import Metric

log = Log(__name__)
_SHORTEST_SEGMENT_SECONDS = 0.5
# The most audio frames to keep while waiting for the first picture.
_MOST_EARLY_SOUND = 500
# The event's settings are saved in this file, so that the encoder can start again while the service is down.
_FILE, _VERSION, _SERVICE_PATIENCE_SECONDS = ".encode.json", 1, 2.0


class Encoder(Program[Progress | None]):
    def __init__(
        self,
        settings: Settings,
        service: ServiceAccess | None = None,
        show: Callable[[Progress], None] = lambda _: None,
    ) -> None:
        """`service` is needed only if the settings have no segment length. `show` is called once a second."""
        super().__init__()
        self._settings, self._service, self._show = settings, service, show
        self._progress: Progress | None = None
        # Each variant's folder, once their number is known.
        self.folders: list[Path] = []

    @property
    def status(self) -> Progress | None:
        """None until the source has sent its first pictures."""
        return self._progress

    async def work(self) -> None:
        settings = self._settings
        seconds, variants = settings.segment_seconds, settings.variants or 2
        if seconds is None:
            seconds, variants = await self._ask_service()
            if settings.variants not in (None, variants):
                raise UserError(f"event {settings.event} has {variants} variants, not {settings.variants}")
        self.folders = [settings.out / letter for letter in LETTERS[:variants]]
        if seconds < _SHORTEST_SEGMENT_SECONDS:
            raise UserError(
                f"segments of {seconds:g} s are too short to carry the mark; "
                f"create the event with --segment-seconds {_SHORTEST_SEGMENT_SECONDS} or more"
            )
        cv2.setNumThreads(1)
        with (
            served(settings.metrics, self._metrics),
            packaging.claimed(settings.out),
            closing(Source(settings)) as source,
        ):
            try:
                self._encode(source, seconds)
            except av.FFmpegError as error:
                raise OSError(f"cannot encode into {settings.out}: {error.strerror}") from None

    def _encode(self, source: Source, segment_seconds: float) -> None:
        connected: Connected | None = None
        early_sound: list[av.AudioFrame] = []
        while not self.stopping.is_set():
            heartbeat.beat()
            match source.take(0.2):
                case Ended(error=error):
                    raise error or UserError(f"{self._settings.address} holds no picture that can be decoded")
                case Connected() as connected:
                    early_sound = []
                case av.AudioFrame() as sound:
                    early_sound = [*early_sound[-_MOST_EARLY_SOUND:], sound]
                case Picture() as first if connected:
                    encoding = Encoding(self._settings, self.folders, segment_seconds, source, connected, first)
                    for progress in encoding.to_the_end([first, *early_sound], self.stopping):
                        self._progress = progress
                        self._show(progress)
                    return

    async def _ask_service(self) -> tuple[float, int]:
        assert self._service
        event, out, saved = self._settings.event, self._settings.out, None
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads((out / _FILE).read_bytes())
            if (stored["version"], stored["event"]) == (_VERSION, event):
                saved = float(stored["segment_seconds"]), int(stored["variants"])
        try:
            async with self._service.client() as client, asyncio.timeout(_SERVICE_PATIENCE_SECONDS if saved else None):
                described = await client.event(event)
        except (ApiError, TimeoutError) as error:
            if not saved or (isinstance(error, ApiError) and not error.temporary):
                raise
            log.warning(f"using the segment length saved in {out}: {str(error) or 'the service does not answer'}")
            return saved
        # A service of an earlier release knows only two variants.
        seconds, variants = float(described["segment_seconds"]), described.get("variants", 2)
        if (seconds, variants) != saved:
            out.mkdir(parents=True, exist_ok=True)
            stored = {"version": _VERSION, "event": event, "segment_seconds": seconds, "variants": variants}
            (out / _FILE).write_text(json.dumps(stored) + "\n")
        return seconds, variants

    def _metrics(self) -> Iterator["Metric"]:
        event, progress = self._settings.event, self._progress
        is_missing = progress is None or progress.source_missing
        yield gauge("encoder_source_missing", "1 while the source sends nothing.", is_missing, event=event)
        if progress:
            yield gauge("encoder_speed", "Seconds of video encoded each second, lately.", progress.speed, event=event)
            yield gauge("encoder_lag_seconds", "How far the output is behind the clock.", progress.lag, event=event)
