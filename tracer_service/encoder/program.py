"""The encoder as a program: it finds the segment length, waits for the first picture, and then encodes."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import av
import cv2

from tracer_service.encoder import event_settings, packaging
from tracer_service.encoder.conform import Picture, Sound
from tracer_service.encoder.connections import Ended
from tracer_service.encoder.encoding import Encoding, Progress
from tracer_service.encoder.input_program import InputProgram
from tracer_service.encoder.settings import Settings
from tracer_service.encoder.source import Connected, Source
from tracer_service.errors import UserError
from tracer_service.system.metrics import served
from tracer_service.system.processes import heartbeat
from tracer_service.tracing.settings import LETTERS

# The most audio frames to keep while waiting for the first picture.
_MOST_EARLY_SOUND = 500


class Encoder(InputProgram[Settings]):
    # Each variant's folder, once their number is known.
    folders: Sequence[Path] = ()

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
                    encoding = Encoding(self._settings, [*self.folders], segment_seconds, source, connected, first)
                    for progress in encoding.to_the_end([first, *early_sound], self.stopping):
                        self._update(progress)
                    return
