"""The programme as the origin has it: which segments there are, and their pictures, decoded when they are needed."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

import av
import numpy as np
from av.container import InputContainer

from tracer_service.media.frames import planes_of
from tracer_service.media.manifests.originals import Original, Originals
from tracer_service.media.picture.planes import Image, Planes, Size, resized
from tracer_service.media.picture.programme import Decoded, Segment, working_size
from tracer_service.watcher import media
from tracer_service.watcher.content_keys import MissingKey
from tracer_service.watcher.failures import WatcherLog
from tracer_service.watcher.origin import Origin, Unreadable
from tracer_service.watcher.recent_work import RecentWork

Result = TypeVar("Result")
_REFRESH_SECONDS, _RECENT_SECONDS, _MISSING_KEY_SECONDS = 0.2, 5, 30
# For each variant: enough for the current segment, its neighbours, and one other rendition.
_KEPT_DECODED = 5
# How many key frames to cache for all sources. A search reads every one that the origin keeps: six minutes by default.
_SHARED_SEGMENTS = 800
# For each coded frame of a segment: its fingerprint, and whether it is a key frame.
Fingerprints = list[tuple[bytes | None, bool]]
_Renditions = dict[str, list[Original]]


class OriginProgramme:
    def __init__(
        self, origin: Origin, listing: Originals, shared_bytes: int = 0, archived: _Renditions | None = None
    ) -> None:
        """Several threads may read one programme.

        `shared_bytes` is the size of the cache of decoded segments that they share. `archived` are older segments.
        """
        self._origin, self._listing, self._warn = origin, listing, WatcherLog().troubles.warn
        self.segment_seconds, self.event_created = listing.segment_seconds, listing.event_created
        self.variants, self._is_shared = listing.variants, bool(shared_bytes)
        self._shared_bytes, self._archived = shared_bytes, archived or {}
        self._with_archive: OriginProgramme | None = None
        self._opening_archive = threading.Lock()
        self.segments: list[Segment] = []
        self.key_frame_notes: dict[int, object] = {}
        # Each rendition's picture size, largest first.
        self.sizes: dict[str, Size] = {}
        self._originals: dict[str, dict[int, Original]] = {}
        self._missing_key, self._key_missed_at = "", -math.inf
        self._refreshed, self._refreshing = time.monotonic(), threading.Lock()
        self._take(listing)
        if not self.sizes:
            hint = "; is --key the right key?" if origin.keys.unnamed else ""
            raise Unreadable(self.missing_key or f"the newest segments at {origin.name} cannot be decoded{hint}")
        self.size = working_size(next(iter(self.sizes.values())))
        decoders = ThreadPoolExecutor(max(os.cpu_count() or 0, 2) if shared_bytes else 2)
        kept = max(shared_bytes and shared_bytes // self._decoded_bytes(), _KEPT_DECODED * self.variants)
        shared_segments = _SHARED_SEGMENTS if shared_bytes else 0
        self._decoded = RecentWork[Decoded | None](decoders, kept)
        # These take a few milliseconds, so they do not queue behind whole segments.
        quick = ThreadPoolExecutor(2)
        self._key_frames = RecentWork[Image | None](quick, shared_segments)
        self._recent = RecentWork[Planes | None](quick, 1)
        self._fingerprints = RecentWork[Fingerprints | None](quick, 2 * self.variants * shared_segments)

    @property
    def missing_key(self) -> str:
        """Words that name a key which was needed lately and not found, or nothing."""
        return self._missing_key if time.monotonic() - self._key_missed_at < _MISSING_KEY_SECONDS else ""

    def with_archive(self) -> "OriginProgramme":
        """Return the programme for reading a recording: this one, and before it whatever the origin has archived."""
        with self._opening_archive:
            if not self._with_archive:
                archived = self._origin.archived(self.event_created)
                if _oldest(archived) < _oldest(self._listing.renditions):
                    # Few sources are recordings, so they get a smaller cache.
                    self._with_archive = OriginProgramme(self._origin, self._listing, self._shared_bytes // 4, archived)
            return self._with_archive or self

    def refresh(self, at_once: bool = False) -> None:
        with self._refreshing:
            if at_once or time.monotonic() - self._refreshed >= _REFRESH_SECONDS:
                self._refresh()

    def _refresh(self) -> None:
        try:
            listing = self._origin.listing()
            newest = max((rows[-1].number for rows in self._archived.values()), default=math.inf)
            if listing and listing is not self._listing and newest + 1 < _oldest(listing.renditions):
                self._archived = self._origin.archived(self.event_created)
        except (OSError, ValueError) as error:
            listing = None
            self._warn(str(error))
        self._refreshed = time.monotonic()
        if listing and listing.event_created != self.event_created:
            raise Unreadable("the event was deleted and created again, so its segment numbers mean something else now")
        if listing and listing is not self._listing:
            self._take(listing)

    def read(self, number: int, rendition: str, symbol: int, how: Callable[[InputContainer], Result]) -> Result | None:
        """Open one variant of a segment and return `how(container)`.

        Return None if it is missing or cannot be decoded.
        """
        if (original := self._originals.get(rendition, {}).get(number)) is None:
            return None
        try:
            if container := self._origin.open(original, symbol):
                with container:
                    return how(container)
            # Do not warn about the oldest segments, which a live origin deletes all the time.
            if any(number > oldest.number + 10 for oldest in self.segments[:1]):
                self._warn(f"the origin lists files that it does not have, in {rendition}")
        except Unreadable:
            raise
        except (av.FFmpegError, ValueError):
            self._warn(f"some of the origin's segments cannot be decoded, in {rendition}")
        except MissingKey as error:
            self._missing_key, self._key_missed_at = str(error), time.monotonic()
            self._warn(str(error))
        except OSError as error:
            self._warn(str(error))
        return None

    def decoded(self, segment: Segment, rendition: str, symbol: int) -> Decoded | None:
        return self._decoding(segment.number, rendition, symbol).result()

    def if_decoded(self, segment: Segment) -> Decoded | None:
        return next(
            filter(None, (self._decoded.if_done((segment.number, each, 0)) for each in segment.renditions)), None
        )

    def frame(self, segment: Segment, rendition: str, symbol: int, time: float) -> Planes | None:
        frame = self.read(segment.number, rendition, symbol, lambda container: _frame_at(container, time))
        return planes_of(frame).resized(self.size) if frame else None

    def expect(self, segment: Segment, rendition: str) -> None:
        for symbol in range(self.variants):
            self._decoding(segment.number, rendition, symbol)

    def fingerprints(self, number: int, rendition: str, symbol: int) -> Fingerprints:
        key = number, rendition, symbol
        return self._fingerprints.start(key, lambda: self.read(*key, _fingerprints)).result() or []

    def first_picture(self, number: int, symbol: int) -> Planes | None:
        """Return the segment's first picture, in the smallest rendition."""
        frame = self.read(number, list(self.sizes)[-1], symbol, _first_frame)
        return planes_of(frame) if frame else None

    def recent_picture(self) -> Planes | None:
        """Return a picture of the last few seconds, which all sources share."""
        number, period = self.segments[-1].number, time.monotonic() // _RECENT_SECONDS
        return self._recent.start(period, lambda: self.first_picture(number, 0)).result()

    def key_frame(self, segment: Segment) -> Image | None:
        return self._key_frames.start(segment.number, lambda: self._key_frame(segment)).result()

    def _decoded_bytes(self) -> int:
        """Estimate the memory for one decoded variant of a segment, from the largest rendition's newest segment."""
        newest = self.segments[-1]
        sample = self.read(newest.number, newest.renditions[0], 0, self._all_frames)
        if not sample:
            return 1 << 30
        size = sample.thumbnails.nbytes + sum(plane.nbytes for frame in sample.frames for plane in frame)
        return math.ceil(size * max(self.segment_seconds / max(newest.end - newest.start, 0.01), 1))

    def _key_frame(self, segment: Segment) -> Image | None:
        large_enough = [each for each in segment.renditions if self.sizes[each][0] >= self.size[0]]
        frame = self.read(segment.number, (large_enough or segment.renditions[:1])[-1], 0, _first_frame)
        return resized(planes_of(frame).y, self.size) if frame else None

    def _decoding(self, number: int, rendition: str, symbol: int) -> Future[Decoded | None]:
        key = number, rendition, symbol
        return self._decoded.start(key, lambda: self.read(*key, self._all_frames))

    def _all_frames(self, container: InputContainer) -> Decoded:
        unit = float(media.video_of(container).time_base or 0)
        # Between them, many sources read most frames. At the working size, more of those fit in the cache.
        shrunk = Planes.resized if self._is_shared else Planes.halved_towards
        frames = [((frame.pts or 0) * unit, shrunk(planes_of(frame), self.size)) for frame in _decode(container)]
        if not frames:
            raise ValueError("it holds no picture")
        return Decoded(
            np.array([time - frames[0][0] for time, _ in frames]), [planes for _, planes in frames], self.size
        )

    def _take(self, listing: Originals) -> None:
        self._listing = listing
        merged = {
            name: [*self._archived.get(name, ()), *listing.renditions.get(name, ())]
            for name in listing.renditions | self._archived
        }
        self._originals = {name: {each.number: each for each in rows} for name, rows in merged.items()}
        for name, rows in merged.items():
            if name not in self.sizes and rows and (frame := self.read(rows[-1].number, name, 0, _first_frame)):
                sizes = self.sizes | {name: (frame.width, frame.height)}
                self.sizes = dict(sorted(sizes.items(), key=lambda item: -item[1][0] * item[1][1]))
        listed = {name: self._originals[name] for name in self.sizes if name in self._originals}
        # A segment keeps its start on the programme's clock for as long as it is listed.
        known, previous = {each.number: each for each in self.segments}, self.segments[0] if self.segments else None
        segments = []
        for number in sorted(set().union(*listed.values())):
            renditions, segment = tuple(name for name in listed if number in listed[name]), known.get(number)
            if segment is None or segment.renditions != renditions:
                missing = previous.end + (number - previous.number - 1) * self.segment_seconds if previous else 0.0
                start = segment.start if segment else missing
                segment = Segment(number, start, start + listed[renditions[0]][number].seconds, renditions)
            segments.append(previous := segment)
        self.segments = segments


class ProgrammeView:
    """One source's view of the programme that all sources of an event share.

    Its `segments` and `sizes` change only in its own `refresh`, and never when another source's thread refreshes.
    """

    def __init__(self, shared: OriginProgramme) -> None:
        self._shared, self.size, self.segment_seconds = shared, shared.size, shared.segment_seconds
        self.fingerprints, self.first_picture = shared.fingerprints, shared.first_picture
        self.key_frame_notes = shared.key_frame_notes
        self.variants, self.recent_picture = shared.variants, shared.recent_picture
        self._look()

    def refresh(self, at_once: bool = False) -> None:
        self._shared.refresh(at_once)
        self._look()

    def decoded(self, segment: Segment, rendition: str, symbol: int) -> Decoded | None:
        return self._shared.decoded(segment, rendition, symbol)

    def if_decoded(self, segment: Segment) -> Decoded | None:
        return self._shared.if_decoded(segment)

    def frame(self, segment: Segment, rendition: str, symbol: int, time: float) -> Planes | None:
        return self._shared.frame(segment, rendition, symbol, time)

    def expect(self, segment: Segment, rendition: str) -> None:
        self._shared.expect(segment, rendition)

    def key_frame(self, segment: Segment) -> Image | None:
        return self._shared.key_frame(segment)

    def _look(self) -> None:
        # In this order, because a new rendition gets its size before any segment lists it.
        self.segments = self._shared.segments
        self.sizes = self._shared.sizes


def _oldest(renditions: _Renditions) -> float:
    return min((rows[0].number for rows in renditions.values() if rows), default=math.inf)


def _fingerprints(container: InputContainer) -> Fingerprints:
    return [(media.fingerprint(each), each.is_keyframe) for each in media.packets(container)]


def _decode(container: InputContainer, most_packets: int | None = None) -> Iterator[av.VideoFrame]:
    decoder = media.new_decoder(media.video_of(container))
    for packet in [*islice(media.packets(container), most_packets), None]:
        yield from decoder.decode(packet)


def _frame_at(container: InputContainer, time: float) -> av.VideoFrame:
    """Return the frame nearest to `time` seconds into the segment.

    Other frames are decoded only if it may need them.
    """
    stream, packets = media.video_of(container), list(media.packets(container))
    stamps = np.array([each.pts or 0 for each in packets])
    index = int(np.abs((stamps - stamps.min()) * float(stream.time_base or 0) - time).argmin())
    decoder, frames = media.new_decoder(stream), list[av.VideoFrame]()
    for packet in [*packets[: index + 1], None]:
        decoder.skip_frame = "DEFAULT" if packet is None or packet is packets[index] else "NONREF"
        frames += (each for each in decoder.decode(packet) if each.pts == packets[index].pts)
    if not frames:
        raise ValueError("a frame is missing")
    return frames[0]


def _first_frame(container: InputContainer) -> av.VideoFrame:
    frame = next(_decode(container, 1), None)
    if frame is None or frame.is_corrupt:
        raise ValueError("its key frame is damaged")
    return frame
