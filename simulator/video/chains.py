"""The demo's two video chains, the product's and the reference one. Each marks the programme and reads the copy."""

import asyncio
import json
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Protocol

from simulator.rig.origin import Origin
from simulator.rig.process import HOST, Process, free_port, program
from simulator.rig.replica import TRACER
from simulator.video import broadcast, ffmpeg, footage
from simulator.video.pirates import Pirates
from tracer_service.protocol.client.detector import Detector
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.settings import LETTERS

_SIZE, _MOST_SECONDS = (960, 540), 30
# In production the encoder has its own machine. Here it runs at low priority, so that the watcher can catch up.
_LOW_PRIORITY = "nice", "-n", 15


@dataclass(frozen=True)
class Stage:
    """The event, feed, folder and connection settings of one demo match."""

    event: str
    feed: str
    folder: Path
    # The environment variables that tell a command how to reach the service and the broker, by role: "packager" or
    # "detector".
    variables: Mapping[str, Mapping[str, str]]
    variants: int = 2

    @property
    def origin(self) -> Path:
        return self.folder / "origin"


class Chain(Protocol):
    segment_seconds: float
    # The manifest that a viewer opens, and the playlist of the largest rendition.
    manifest: str
    playlist: str

    async def broadcast(self, stop: asyncio.Event) -> None:
        """Broadcast until `stop` is set, and then end the manifests."""

    async def detect(self, pirates: Pirates) -> None:
        """Read the pirates' restream and publish detections, until cancelled."""

    def read_back(self, recording: Path) -> list[Detection]: ...


class Command(Process):
    """A child process that counts as started at once, because it has no port to wait for."""

    def __init__(self, command: list[object], folder: Path, variables: Mapping[str, str] | None = None) -> None:
        super().__init__(command, folder, 0, variables)

    def answers(self) -> bool:
        return True


class ProductChain:
    """Marks and reads with the product's own commands: `tracer encode`, `tracer origin` and `tracer watch`."""

    manifest, playlist = "master.m3u8", "media_0.m3u8"

    def __init__(
        self, stage: Stage, video: Path | None, size: tuple[int, int] = _SIZE, segment_seconds: float = 0.5
    ) -> None:
        self._stage, self._size, self.segment_seconds = stage, size, segment_seconds
        clips = [video] if video else list(filter(None, map(footage.clip, ("bigbuckbunny.mp4", "bikes.mp4"))))
        if not clips:
            clips = [stage.folder / "test-source.mkv"]
            ffmpeg.run("-f", "lavfi", "-i", "testsrc2=size=960x540:duration=10", *ffmpeg.NEARLY_LOSSLESS, clips[0])
        self.programme = footage.reel(clips, size, stage.folder / "programme.mkv", _MOST_SECONDS)

    async def broadcast(self, stop: asyncio.Event) -> None:
        stage, source = self._stage, f"http://{HOST}:{free_port()}/programme"
        packager, variables = stage.folder / "packager", stage.variables["packager"]
        playing = "-v", "error", "-re", "-stream_loop", -1, "-i", self.programme, "-c", "copy", "-f", "matroska"
        encoding = "encode", stage.event, source, "--out", packager, "--ladder", f"{min(self._size)}p"
        folders = [packager / letter for letter in LETTERS[: stage.variants]]
        with (
            Command([program("ffmpeg"), *playing, "-listen", 1, source], stage.folder / "camera") as camera,
            Origin(stage.event, packager, stage.origin, variables, "--keep-seconds", 3600, source=folders) as origin,
        ):
            with Command([*_LOW_PRIORITY, *TRACER, *encoding], stage.folder / "encoder", variables) as encoder:
                await _while_running(stop, camera, encoder, origin)
            while "#EXT-X-ENDLIST" not in (stage.origin / stage.event / self.playlist).read_text():
                origin.check()
                await asyncio.sleep(0.1)

    async def detect(self, pirates: Pirates) -> None:
        stage = self._stage
        watching = "watch", stage.event, stage.feed, pirates.url, "--origin", stage.origin
        with Command([*TRACER, *watching], stage.folder / "watcher", stage.variables["detector"]) as watcher:
            await _while_running(asyncio.Event(), watcher)

    def read_back(self, recording: Path) -> list[Detection]:
        stage = self._stage
        command = [*TRACER, "watch", stage.event, "honest", str(recording), "--origin", str(stage.origin), "--dry-run"]
        printed = subprocess.run([*command, "--once"], capture_output=True, text=True).stdout
        return [Detection(**json.loads(line)) for line in printed.splitlines()]


class ReferenceChain:
    """Marks and reads with the simulator's reference mark, which needs none of the video libraries."""

    segment_seconds, manifest, playlist = 0.16, broadcast.MANIFEST, broadcast.MANIFEST

    def __init__(self, stage: Stage, video: Path | None) -> None:
        self._stage, self._programme = stage, broadcast.Programme(video, self.segment_seconds)

    async def broadcast(self, stop: asyncio.Event) -> None:
        stage = self._stage
        variables = stage.variables["packager"]
        await broadcast.broadcast(self._programme, stage.event, stage.origin, variables, lambda _: stop.is_set())

    async def detect(self, pirates: Pirates) -> None:
        async with Detector(self._stage.variables["detector"]["TRACER_MQTT"], self._stage.event) as detector:
            for number in count():
                while not (segment := pirates.folder / f"live{number}.ts").exists():
                    await asyncio.sleep(0.1)
                await detector.publish(self._stage.feed, await asyncio.to_thread(self.read_back, segment))

    def read_back(self, recording: Path) -> list[Detection]:
        return list(ffmpeg.read_mark(recording))


async def _while_running(stop: asyncio.Event, *processes: Process) -> None:
    while not stop.is_set():
        for each in processes:
            each.check()
        await asyncio.sleep(0.1)
