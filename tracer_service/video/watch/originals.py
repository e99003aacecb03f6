"""The programme as the origin has it: which segments there are, and their pictures, decoded when they are needed."""

import time
from collections import OrderedDict
from collections.abc import Callable

import av
import numpy as np

from tracer_service.delivery.manifests.originals import Original, Originals
from tracer_service.video.frames import planes_of
from tracer_service.video.picture.planes import Image, Planes, Size, resized
from tracer_service.video.picture.programme import Decoded, Segment, working_size
from tracer_service.video.watch import media
from tracer_service.video.watch.origin import Origin, Unreadable

_REFRESH_SECONDS = 0.2
# Both variants of the segment that is being read, of its neighbours, and of one other rendition.
_KEPT_DECODED = 8


class OriginProgramme:
    def __init__(self, origin: Origin, listing: Originals, warn: Callable[[str], None]) -> None:
        self._origin, self._warn, self._listing = origin, warn, listing
        self.segment_seconds, self.event_created = listing.segment_seconds, listing.event_created
        self.segments: list[Segment] = []
        # Each rendition's picture size, largest first.
        self.sizes: dict[str, Size] = {}
        self._originals: dict[str, dict[int, Original]] = {}
        self._decoded: OrderedDict[tuple[int, str, int], Decoded | None] = OrderedDict()
        self._refreshed = time.monotonic()
        self._take(listing)
        if not self.sizes:
            raise Unreadable(f"no segment at {origin.name} can be decoded")
        self.size = working_size(next(iter(self.sizes.values())))

    def refresh(self, at_once: bool = False) -> None:
        if not at_once and time.monotonic() - self._refreshed < _REFRESH_SECONDS:
            return
        try:
            listing = self._origin.listing()
        except (OSError, ValueError) as error:
            listing = None
            self._warn(str(error))
        self._refreshed = time.monotonic()
        if listing and listing.event_created != self.event_created:
            raise Unreadable("the event was deleted and created again, so its segment numbers mean something else now")
        if listing and listing is not self._listing:
            self._take(listing)

    def media(self, number: int, rendition: str, symbol: int) -> bytes | None:
        original = self._originals.get(rendition, {}).get(number)
        try:
            content = self._origin.media(original, symbol) if original else None
        except OSError as error:
            self._warn(str(error))
            return None
        # A live origin deletes its oldest segments all the time.
        if original and content is None and self.segments and original.number > self.segments[0].number + 10:
            self._warn(f"the origin lists files that it does not have, in {rendition}")
        return content

    def decoded(self, segment: Segment, rendition: str, symbol: int) -> Decoded | None:
        key = segment.number, rendition, symbol
        if key not in self._decoded:
            frames = self._frames(*key)
            times = np.array([time for time, _ in frames])
            self._decoded[key] = Decoded(times - times[0], [planes for _, planes in frames]) if frames else None
            if len(self._decoded) > _KEPT_DECODED:
                self._decoded.popitem(last=False)
        self._decoded.move_to_end(key)
        return self._decoded[key]

    def key_frame(self, segment: Segment) -> Image | None:
        large_enough = [each for each in segment.renditions if self.sizes[each][0] >= self.size[0]]
        frame = self._first_frame(segment.number, (large_enough or segment.renditions[:1])[-1])
        return resized(planes_of(frame).y, self.size) if frame else None

    def _frames(self, number: int, rendition: str, symbol: int) -> list[tuple[float, Planes]]:
        if (content := self.media(number, rendition, symbol)) is None:
            return []
        try:
            with media.opened(content) as container:
                stream = media.video_of(container)
                decoder, unit = media.new_decoder(stream), float(stream.time_base or 0)
                return [
                    ((frame.pts or 0) * unit, planes_of(frame).resized(self.size))
                    for packet in [*media.packets(container), None]
                    for frame in decoder.decode(packet)
                ]
        except (av.FFmpegError, ValueError):
            self._warn(f"some of the origin's segments cannot be decoded, in {rendition}")
            return []

    def _first_frame(self, number: int, rendition: str) -> av.VideoFrame | None:
        if (content := self.media(number, rendition, 0)) is None:
            return None
        try:
            with media.opened(content) as container:
                decoder = media.new_decoder(media.video_of(container))
                return [*decoder.decode(next(media.packets(container))), *decoder.decode(None)][0]
        except (av.FFmpegError, ValueError, StopIteration, IndexError):
            return None

    def _take(self, listing: Originals) -> None:
        self._listing = listing
        self._originals = {name: {each.number: each for each in rows} for name, rows in listing.renditions.items()}
        for name, rows in listing.renditions.items():
            if name not in self.sizes and rows and (frame := self._first_frame(rows[-1].number, name)):
                sizes = self.sizes | {name: (frame.width, frame.height)}
                self.sizes = dict(sorted(sizes.items(), key=lambda item: -item[1][0] * item[1][1]))
        listed = {name: self._originals[name] for name in self.sizes if name in self._originals}
        # A segment keeps its start on the programme's clock for as long as it is listed.
        known, previous = {each.number: each for each in self.segments}, self.segments[0] if self.segments else None
        self.segments = []
        for number in sorted(set().union(*listed.values())):
            renditions, segment = tuple(name for name in listed if number in listed[name]), known.get(number)
            if segment is None or segment.renditions != renditions:
                missing = previous.end + (number - previous.number - 1) * self.segment_seconds if previous else 0.0
                start = segment.start if segment else missing
                segment = Segment(number, start, start + listed[renditions[0]][number].seconds, renditions)
            self.segments.append(previous := segment)
