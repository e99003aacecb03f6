"""The process that fetches and decodes a pirate's stream.

It is separate from the watcher, so that hostile video can crash or hang only this process.
Running this module starts the server from which those processes are forked. Each ends when its connection is closed.
"""

from __future__ import annotations

import faulthandler
import math
import os
import resource
import socket
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import av
import cv2
from av.container import InputContainer

from tracer_service.media.frames import planes_of
from tracer_service.media.picture.planes import Size
from tracer_service.system import http
from tracer_service.system.processes import forks
from tracer_service.watcher import media
from tracer_service.watcher.failures import Ended, SourceError, WatcherError, fault
from tracer_service.watcher.messages import Batch, End, Fault, Job, Order, Parent, Picture, Problem
from tracer_service.watcher.orientation import Orientation
from tracer_service.watcher.pacing import Pacing
from tracer_service.watcher.playlists import Upcoming
from tracer_service.watcher.reencoding import reencoded
from tracer_service.watcher.skipping import SkippingDecoder
from tracer_service.watcher.streams import MOST_RECORDING_BYTES, Stream
from tracer_service.watcher.timeline import Timeline

MOST_MEMORY_BYTES = 1 << 30
# The largest picture sent to the watcher. It exceeds the working size, in case the programme is inside a border.
_MOST_SENT_PIXELS, _LONGEST_SENT_SIDE = 640 * 360, 1280
_BATCH_FRAMES = 12
# Each batch wakes the watcher. While most frames are skipped anyway, a segment goes in fewer and larger batches.
_SKIPPED_BATCH_FRAMES = 120
# A live stream is opened again after this many frames in a row have given no picture, because some servers send a key
# frame only when a player connects.
_MOST_FRAMES_WITHOUT_PICTURE = 750
# A player starts this many segments before the live edge. Older video would not prove that the chain works now.
_DRILL_SEGMENTS_BEHIND = 3
_RETRY_SECONDS, _ENDED_SECONDS = (0.5, 1.0, 2.0, 5.0), (2.0, 5.0, 10.0, 15.0)
# What a pirate's data can cause. FFmpeg reads nothing else here, and memory runs out only at this process's limit.
_REFUSALS = (SourceError, av.FFmpegError, MemoryError)


class _NoPicture(SourceError):
    """Many frames in a row gave no picture. Skipping one segment would not help, so the stream is opened again."""


class Decoder:
    def __init__(self, job: Job, parent: Parent) -> None:
        self._job, self._parent, self._stream = job, parent, Stream(job, parent, self)
        self._pacing, self._is_listed_as_live = Pacing(), True
        self._codec: SkippingDecoder | None = None
        self._setup: object = None
        self._unit = self._interval = 0.0
        self._due = self._sent_time = self._last_time = -math.inf
        self._failures = self._frames_without_picture = 0
        self._orientation, self._timeline = Orientation(), Timeline()

    def run(self) -> None:
        while True:
            try:
                for container in self._stream.containers():
                    self._read_or_skip(container)
                self._decode(None)
                return self._parent.send(End())
            except (*_REFUSALS, WatcherError) as error:
                problem = Problem(_cause(error), disconnected=True, is_ours=isinstance(error, WatcherError))
                problem = replace(problem, has_ended=isinstance(error, Ended))
            # Leave the `except` block first, so that the memory which the error's traceback holds is free again.
            self._decode(None)
            self._setup = None
            if self._stream.is_final:
                return self._parent.send(End(problem))
            self._parent.send(problem)
            waits = _ENDED_SECONDS if problem.has_ended else _RETRY_SECONDS
            self._parent.sleep(waits[min(self._failures, len(waits) - 1)])
            self._failures += 1

    def wants(self, segment: Upcoming) -> bool:
        self._is_listed_as_live = segment.is_live
        if self._job.is_drill and segment.is_live and not self._codec:
            return segment.newer_seconds < _DRILL_SEGMENTS_BEHIND * segment.seconds
        is_wanted = not segment.is_live or self._pacing.wants_segment(segment)
        if not is_wanted:
            self._timeline.skip(segment.seconds)
        return is_wanted

    def idle_seconds(self) -> float:
        return self._pacing.idle_seconds()

    def _read_or_skip(self, container: InputContainer) -> None:
        try:
            with reencoded(container) if self._job.is_drill else nullcontext(container) as readable:
                self._read(readable)
        except _REFUSALS as error:
            if isinstance(error, _NoPicture) or not self._stream.is_segmented:
                raise
            self._parent.warn(f"a segment was skipped: {_cause(error)}")

    def _read(self, container: InputContainer) -> None:
        stream = media.video_of(container)
        size = media.size_of(stream)
        # An MPEG-TS segment that does not start with a key frame has no decoder settings, and needs the last ones.
        settings = stream.codec_context.extradata or (self._codec.settings if self._codec else None)
        if (setup := (stream.codec_context.name, settings, stream.time_base)) != self._setup:
            self._decode(None)
            self._codec, self._setup, self._unit = SkippingDecoder(stream), setup, float(stream.time_base or 0)
            self._orientation.expect(stream)
        sample: list[av.Packet[Any]] = []
        for packets in _batches(container, self._pacing.order if self._stream.is_segmented else None):
            if not self._stream.is_unread(packets):
                continue
            self._failures = 0
            self._orientation.learn(packets[0])
            self._timeline.retime(packets, self._unit)
            seconds = sum((each.duration or 0) * self._unit or 1 / 25 for each in packets)
            is_live = self._is_listed_as_live and not (self._job.once or self._stream.is_recording)
            with self._pacing.working_on(seconds):
                frames = [(media.fingerprint(each), each.is_keyframe) for each in packets]
                self._parent.send(Batch(size, seconds, frames, self._pacing.backlog if is_live else None))
                self._pacing.order = order = self._parent.receive()
                if sample and order and not order.key_frames_only:
                    # Sampling has ended. Decode the sample's key frame again, because these frames refer to it.
                    packets = sample + packets
                count = self._pacing.frames_wanted(packets[0].is_keyframe)
                sample = packets if count == len(packets) == 1 and order.is_sample else []
                self._interval = order.interval if count is None else 0.0
                # If the interval has just become shorter, do not wait for the rest of the old one.
                self._due = min(self._due, self._sent_time + self._interval)
                for packet in packets[:count]:
                    self._decode(packet, is_alone=bool(count))
            if is_live and self._frames_without_picture > _MOST_FRAMES_WITHOUT_PICTURE:
                self._frames_without_picture = 0
                raise _NoPicture("its frames give no picture, because no key frame comes or none can be decoded")

    def _decode(self, packet: av.Packet[Any] | None, is_alone: bool = False) -> None:
        """Decode a packet, and send the pictures that are due. None flushes the decoder."""
        if not self._codec:
            return
        try:
            frames = (
                self._codec.decode_alone(packet) if packet and is_alone else self._codec.decode(packet, self._interval)
            )
        except av.FFmpegError as error:
            frames = []
            if packet and packet.is_keyframe:
                self._parent.warn(f"some of its frames cannot be decoded: {_cause(error)}")
        self._frames_without_picture = 0 if frames else self._frames_without_picture + 1
        if is_alone and not frames:
            self._pacing.stop_skipping()
        for frame in frames:
            time = self._last_time + 1 / 25 if frame.pts is None else frame.pts * self._unit
            time = time if math.isfinite(time) else 0.0
            if is_alone or time >= self._due or time < self._sent_time:
                on_schedule = self._due <= time < self._due + self._interval
                self._sent_time = time
                self._due = (self._due if on_schedule else time) + self._interval
                planes = self._orientation.upright(planes_of(frame).resized(_sent_size(frame)))
                self._parent.send(Picture(time, planes))
            self._last_time = time


def _sent_size(frame: av.VideoFrame) -> Size:
    scale = min(math.sqrt(_MOST_SENT_PIXELS / (frame.width * frame.height)), 1)
    width, height = (2 * round(side * scale / 2) for side in (frame.width, frame.height))
    return min(max(width, 16), _LONGEST_SENT_SIDE), min(max(height, 16), _LONGEST_SENT_SIDE)


def _cause(error: Exception) -> str:
    """Return a short description of the error. FFmpeg's full message is avoided, because it contains the address."""
    if isinstance(error, MemoryError):
        return f"it needs more memory than the limit of {MOST_MEMORY_BYTES >> 20:,} MiB for a source's decoder"
    if isinstance(error, av.FFmpegError):
        return "nothing arrives" if isinstance(error, av.ExitError) else str(error.strerror)
    return str(error)


def _batches(container: InputContainer, order: Order | None) -> Iterator[list[av.Packet[Any]]]:
    """Yield the packets in batches. A key frame always begins a new batch, so that decoding can start there.

    A sample's key frame is a batch of its own. The watcher then looks at that picture before it answers the next
    batch, so the decoder learns whether sampling has ended before it skips the next segment.
    """
    most_frames = _SKIPPED_BATCH_FRAMES if order and order.key_frames_only else _BATCH_FRAMES
    batch: list[av.Packet[Any]] = []
    for packet in media.packets(container):
        is_sample = batch and batch[0].is_keyframe and order and order.is_sample
        if batch and (packet.is_keyframe or is_sample or len(batch) == most_frames):
            yield batch
            batch = []
        batch.append(packet)
    if batch:
        yield batch


def _limit_this_process() -> None:
    limits = {resource.RLIMIT_DATA: MOST_MEMORY_BYTES, resource.RLIMIT_FSIZE: MOST_RECORDING_BYTES}
    # A core dump would take disk space at each crash, and would hold the source's password.
    for kind, most in (limits | {resource.RLIMIT_CORE: 0}).items():
        # Ignore a failure, because macOS does not allow the limit on memory.
        with suppress(ValueError, OSError):
            resource.setrlimit(kind, (most, most))
    # If the machine runs out of memory, Linux should end a decoder, and not the watcher or the encoder.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def _discard_output() -> None:
    """Libraries print addresses and pieces of the stream, without end. Keep only the traceback of a crash."""
    faulthandler.enable(os.dup(2))
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def main(connection: socket.socket) -> None:
    cv2.setNumThreads(1)
    _limit_this_process()
    _discard_output()
    parent = Parent(connection)
    try:
        Decoder(parent.receive(), parent).run()
    except Exception as error:
        # This fails if the error was that the watcher has closed the socket.
        with suppress(ConnectionError):
            parent.send(Fault(*fault(error)))


if __name__ == "__main__":
    # Loaded once here, they cost each fork neither time nor memory.
    http.certificates()
    forks.serve(main)
