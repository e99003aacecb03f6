"""Reading a relay: a pirate who passes on our coded frames unchanged. Fingerprints identify them without decoding."""

from tracer_service.media.picture.planes import Size
from tracer_service.tracing.feed.detection import Detection
from tracer_service.watcher.messages import Batch
from tracer_service.watcher.originals import ProgrammeView

# Marks a frame that occurs more than once, such as a black one. It shows that the stream is ours, but gives no symbol.
_AMBIGUOUS = None


class Relays:
    def __init__(self, programme: ProgrammeView) -> None:
        self._programme = programme
        self._known: dict[bytes, Detection | None] = {}
        # The fingerprints that each segment of each rendition has added.
        self._indexed: dict[tuple[int, str], list[bytes]] = {}
        self._seconds_unrecognised = 0.0
        self.is_relay = False

    def read(self, batch: Batch) -> list[Detection]:
        """Return the detections for the frames that are recognised, and update `is_relay`."""
        first, is_key_frame = batch.frames[0]
        if is_key_frame and first and first not in self._known:
            self._index_new(batch.size)
            self.is_relay = False
        recognised = [self._known[each] for each, _ in batch.frames if each in self._known and each]
        self._seconds_unrecognised = 0 if recognised else self._seconds_unrecognised + batch.seconds
        is_recent = self._seconds_unrecognised < 2 * self._programme.segment_seconds + 1
        self.is_relay = bool(recognised) or (self.is_relay and is_recent)
        return [each for each in recognised if each]

    def _index_new(self, size: Size) -> None:
        """Index the origin's new segments. Only renditions of the pirate's picture size can be the relayed one."""
        programme = self._programme
        if size not in programme.sizes.values():
            return
        programme.refresh(at_once=self.is_relay)
        listed = [
            (segment.number, rendition)
            for segment in programme.segments
            for rendition in segment.renditions
            if programme.sizes[rendition] == size
        ]
        for gone in self._indexed.keys() - set(listed):
            for fingerprint in self._indexed.pop(gone):
                self._known.pop(fingerprint, None)
        for number, rendition in (each for each in listed if each not in self._indexed):
            self._indexed[number, rendition] = self._index(number, rendition)

    def _index(self, number: int, rendition: str) -> list[bytes]:
        """Index a segment's key frames, and the first frame in which the variants differ. Return their fingerprints."""
        symbols = range(self._programme.variants)
        added, most_distinct = [], 1
        for frames in zip(*(self._programme.fingerprints(number, rendition, each) for each in symbols), strict=False):
            prints = [fingerprint for fingerprint, _ in frames]
            distinct = len(set(prints)) if all(prints) else 1
            if frames[0][1] or distinct > most_distinct:
                for fingerprint in filter(None, dict.fromkeys(prints)):
                    meaning = _meaning(number, [each == fingerprint for each in prints]) if distinct > 1 else _AMBIGUOUS
                    is_unique = self._known.get(fingerprint, meaning) == meaning
                    self._known[fingerprint] = meaning if is_unique else _AMBIGUOUS
                    added.append(fingerprint)
            most_distinct = max(most_distinct, distinct)
        return added


def _meaning(number: int, has_it: list[bool]) -> Detection:
    """The detection for a frame that these variants have. Several have it if one stands in for a lost one."""
    count, others = sum(has_it), len(has_it) - 1
    return Detection(
        number, has_it.index(True), others / (others + count - 1), shares=[each / count for each in has_it]
    )
