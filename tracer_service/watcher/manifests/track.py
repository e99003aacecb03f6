"""What an HLS playlist or a DASH manifest offers to a player."""

from dataclasses import dataclass
from urllib.parse import urljoin

from tracer_service.media.manifests.listing import Address
from tracer_service.watcher.failures import SourceError

# Of a longer track, only the newest segments are kept.
MOST_SEGMENTS = 50_000
# The most text that a manifest's variables or templates may expand to.
MOST_EXPANDED_CHARACTERS = 16 << 20


@dataclass(frozen=True, slots=True)
class Key:
    method: str
    uri: str
    # None if the IV is the segment's sequence number.
    iv: bytes | None
    # Whether the key comes from a licence server, and not from `uri`.
    is_drm: bool


@dataclass(frozen=True, slots=True)
class Segment:
    # Where it starts and ends in its track: sequence numbers in HLS, and milliseconds in DASH.
    position: int
    end: int
    seconds: float
    # `address`, `init` and the keys are relative to any one of these.
    bases: tuple[str, ...]
    address: Address
    init: Address | None = None
    key: Key | None = None
    init_key: Key | None = None
    # Whether the playlist says that it is missing. Some players fetch it all the same.
    is_gap: bool = False
    # Whether it is a whole rendition in one file, which may be too large to hold in memory.
    is_whole_file: bool = False


@dataclass(frozen=True)
class Track:
    """The segments of one video rendition."""

    segments: list[Segment]
    is_live: bool
    # When to look for new segments, if the last look found some and if it found none.
    reload_seconds: float
    unchanged_seconds: float
    # Where to reload the manifest.
    url: str
    # How many renditions the same manifest has. Only DASH has several.
    renditions: int = 1
    # For how long the manifest need not be fetched again, because its segments follow from the clock.
    valid_seconds: float = 0.0


@dataclass(frozen=True)
class Variants:
    """An HLS master playlist."""

    # The best first.
    urls: list[str]
    variables: dict[str, str]


def reload_seconds(stated: float, segments: list[Segment]) -> float:
    """Return the manifest's own interval, unless it is missing, or so long that segments would be missed."""
    longest = max((each.seconds for each in segments[-10:]), default=0) or stated or 2
    seconds = stated if 0 < stated <= 2 * longest + 1 else longest
    listed = sum(each.seconds for each in segments[-10:])
    return min(max(min(seconds, listed or seconds), 0.5), 15)


def joined(base: str, uri: str) -> str:
    try:
        return urljoin(base, uri)
    except ValueError:
        raise SourceError("an address is malformed") from None
