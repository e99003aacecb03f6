"""The encoder as a program: it finds the segment length, waits for the first picture, and then encodes."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import av
import cv2

from tracer_service.encoder import event_settings, packaging
from tracer_service.encoder.conform import Picture, Sound
from tracer_service.encoder.connections import Ended
from tracer_service.encoder.encoding import Encoding, Progress
from tracer_service.encoder.settings import Settings
from tracer_service.encoder.source import Connected, Source
from tracer_service.errors import UserError
from tracer_service.protocol.client.detector import ServiceAccess
from tracer_service.system.metrics import served
from tracer_service.system.processes import heartbeat
from tracer_service.system.program import Program
from tracer_service.tracing.settings import LETTERS

# The most audio frames to keep while waiting for the first picture.
_MOST_EARLY_SOUND = 500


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
        # The encoder itself is chosen at the first picture. Check its name now, because that may be a long wait.
        packaging.VideoCodec(settings.encoder or "libx264")
        seconds, variants = await event_settings.of(
            self._service, settings.event, settings.segment_seconds, settings.variants, settings.out
        )
        self.folders = [settings.out / letter for letter in LETTERS[:variants]]
        cv2.setNumThreads(1)
        with (
            served(settings.metrics, lambda: Progress.metrics(self._progress, settings.event)),
            packaging.claimed(settings.out),
            closing(Source(settings)) as source,
        ):
            try:
                self._encode(source, seconds)
            except av.FFmpegError as error:
                raise OSError(f"cannot encode into {settings.out}: {error.strerror}") from None

    def _encode(self, source: Source, segment_seconds: float) -> None:
        connected: Connected | None = None
        early_sound: list[Sound] = []
        while not self.stopping.is_set():
            heartbeat.beat()
            match source.take(0.2):
                case Ended(error=error):
                    raise error or UserError(f"{self._settings.address} holds no picture that can be decoded")
                case Connected() as connected:
                    early_sound = []
                case Sound() as sound:
                    early_sound = [*early_sound[-_MOST_EARLY_SOUND:], sound]
                case Picture() as first if connected:
                    encoding = Encoding(self._settings, self.folders, segment_seconds, source, connected, first)
                    for progress in encoding.to_the_end([first, *early_sound], self.stopping):
                        self._progress = progress
                        self._show(progress)
                    return
