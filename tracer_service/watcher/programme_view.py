"""One source's view of the programme that all sources of an event share."""

from tracer_service.media.picture.planes import Image, Planes
from tracer_service.media.picture.programme import Decoded, Segment
from tracer_service.watcher.originals import OriginProgramme


class ProgrammeView:
    """Its `segments` and `sizes` change only in its own `refresh`, and never when another source's thread refreshes."""

    def __init__(self, shared: OriginProgramme) -> None:
        self._shared, self.size, self.segment_seconds = shared, shared.size, shared.segment_seconds
        self.fingerprints, self.first_picture = shared.fingerprints, shared.first_picture
        self._look()

    def refresh(self, at_once: bool = False) -> None:
        self._shared.refresh(at_once)
        self._look()

    def decoded(self, segment: Segment, rendition: str, symbol: int) -> Decoded | None:
        return self._shared.decoded(segment, rendition, symbol)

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
