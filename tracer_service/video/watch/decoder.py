"""The process that fetches and decodes a pirate's stream.

It is separate from the watcher, so that hostile video can crash or hang only this process.
Run as `python -m tracer_service.video.watch.decoder DESCRIPTOR`. It ends when the watcher closes that socket.
"""

from __future__ import annotations

import math
import resource
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import av
import cv2
from av.container import InputContainer

from tracer_service.video.frames import planes_of
from tracer_service.video.watch import media
from tracer_service.video.watch.fetching import SourceError
from tracer_service.video.watch.messages import Batch, End, Job, Parent, Picture, Problem
from tracer_service.video.watch.skipping import SkippingDecoder
from tracer_service.video.watch.streams import Stream

MOST_MEMORY_BYTES = 4 << 30
# The largest picture sent to the watcher. It exceeds the working size, in case the programme is inside a border.
_MOST_SENT_PIXELS = 640 * 360
_BATCH_FRAMES = 12
_RETRY_SECONDS = (0.5, 1.0, 2.0, 5.0)
_FAILURES = (SourceError, OSError, ValueError, av.FFmpegError)


class Decoder:
    def __init__(self, job: Job, parent: Parent) -> None:
        self._job, self._parent, self._stream = job, parent, Stream(job, parent)
        self._codec: SkippingDecoder | None = None
        self._setup: object = None
        self._unit = self._interval = 0.0
        self._due = self._last_time = -math.inf
        self._batches = self._failures = 0

    def run(self) -> None:
        while True:
            try:
                for container in self._stream.containers():
                    self._read_or_skip(container)
                self._decode(None)
                return self._parent.send(End())
            except _FAILURES as error:
                self._decode(None)
                self._setup = None
                if self._job.once or self._stream.is_recording:
                    return self._parent.send(End(_cause(error)))
                self._parent.send(Problem(_cause(error), disconnected=True))
            self._parent.sleep(_RETRY_SECONDS[min(self._failures, len(_RETRY_SECONDS) - 1)])
            self._failures += 1

    def _read_or_skip(self, container: InputContainer) -> None:
        try:
            self._read(container)
        except _FAILURES as error:
            if not self._stream.is_segmented:
                raise
            self._parent.warn(f"a segment was skipped: {_cause(error)}")

    def _read(self, container: InputContainer) -> None:
        stream = media.video_of(container)
        size = stream.codec_context.width, stream.codec_context.height
        if size[0] * size[1] > media.MOST_PIXELS:
            raise SourceError(f"its picture of {size[0]}x{size[1]} is larger than the limit of 4096x2304")
        # An MPEG-TS segment that does not start with a key frame has no decoder settings, and needs the last ones.
        settings = stream.codec_context.extradata or (self._codec.settings if self._codec else None)
        if (setup := (stream.codec_context.name, settings, stream.time_base)) != self._setup:
            self._decode(None)
            self._codec, self._setup, self._unit = SkippingDecoder(stream), setup, float(stream.time_base or 0)
        for packets in _batches(container):
            self._batches, self._failures = self._batches + 1, 0
            if self._stream.is_recording:
                if self._batches <= (self._job.resume_after or 0):
                    self._parent.alive()
                    continue
                self._parent.at(self._batches)
            seconds = sum((each.duration or 0) * self._unit or 1 / 25 for each in packets)
            self._parent.send(Batch(size, seconds, [(media.fingerprint(each), each.is_keyframe) for each in packets]))
            if interval := self._parent.receive():
                self._interval = interval
                for packet in packets:
                    self._decode(packet)

    def _decode(self, packet: av.Packet[Any] | None) -> None:
        """Decode a packet, and send the pictures that are due. None flushes the decoder."""
        try:
            frames = self._codec.decode(packet, self._interval) if self._codec else []
        except av.FFmpegError as error:
            frames = []
            if packet and packet.is_keyframe:
                self._parent.warn(f"some of its frames cannot be decoded: {error.strerror}")
        for frame in frames:
            time = self._last_time + 1 / 25 if frame.pts is None else frame.pts * self._unit
            time = time if math.isfinite(time) else 0.0
            if time >= self._due or time < self._last_time:
                on_schedule = self._due <= time < self._due + self._interval
                self._due = (self._due if on_schedule else time) + self._interval
                scale = min(math.sqrt(_MOST_SENT_PIXELS / (frame.width * frame.height)), 1)
                width, height = (max(2 * round(side * scale / 2), 16) for side in (frame.width, frame.height))
                self._parent.send(Picture(time, planes_of(frame).resized((width, height))))
            self._last_time = time


def _cause(error: Exception) -> str:
    """Return a short description of the error. FFmpeg's full message is avoided, because it contains the address."""
    return "nothing arrives" if isinstance(error, av.ExitError) else getattr(error, "strerror", None) or str(error)


def _batches(container: InputContainer) -> Iterator[list[av.Packet[Any]]]:
    """Yield the packets in batches. A key frame always begins a new batch, so that decoding can start there."""
    batch: list[av.Packet[Any]] = []
    for packet in media.packets(container):
        if batch and (packet.is_keyframe or len(batch) == _BATCH_FRAMES):
            yield batch
            batch = []
        batch.append(packet)
    if batch:
        yield batch


def main() -> None:
    cv2.setNumThreads(1)
    # Ignore a failure, because macOS does not allow this limit.
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (MOST_MEMORY_BYTES, MOST_MEMORY_BYTES))
    parent = Parent(socket.socket(fileno=int(sys.argv[1])))
    with suppress(EOFError, ConnectionError):
        Decoder(parent.receive(), parent).run()


if __name__ == "__main__":
    main()
