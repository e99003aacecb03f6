"""Reading a pirate's DASH manifest: every period, with a SegmentTemplate, a SegmentList or one file."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC
from itertools import islice

from lxml import etree

from tracer_service.media.manifests import values
from tracer_service.media.manifests.dash_values import seconds_in
from tracer_service.media.manifests.listing import Address
from tracer_service.watcher.failures import SourceError
from tracer_service.watcher.manifests import track
from tracer_service.watcher.manifests.track import Segment, Track
from tracer_service.watcher.media import MOST_PIXELS

Element = etree._Element
_MOST_ELEMENTS, _MOST_ATTRIBUTES, _MOST_PERIODS, _MOST_BASES, _LONGEST_ADDRESS = 200_000, 400_000, 1000, 8, 8192
_PLACEHOLDER = re.compile(r"\$(\w*+)(?:%0?([0-9]{0,2})([diuxX]))?\$")
_BARE_AMPERSAND = re.compile(rb"&(?!(?:amp|lt|gt|quot|apos|#[0-9]{1,8}|#x[0-9a-fA-F]{1,8});)")
_NOT_VIDEO = re.compile(r"audio|text|image|application|mp4a|stpp|wvtt")
# A live manifest is fetched at least this often, and this much of it is listed if it does not say.
_LONGEST_VALID_SECONDS = _USUAL_WINDOW_SECONDS = 60.0


@dataclass(frozen=True)
class _Period:
    element: Element
    start: float
    # None if the manifest does not say.
    seconds: float | None
    # For how long a live period has been running. None in a recording.
    elapsed: float | None
    # How far back a live stream's segments are kept.
    window: float


def read(url: str, content: bytes, rank: int, now: float) -> Track:
    """Return the video of every period, in its best rendition if `rank` is 0, its second best if 1, and so on.

    `now` is the server's time, in seconds since the epoch.
    """
    root = _parse(content)
    is_live, bases = root.get("type", "").strip().lower() == "dynamic", _bases((url,), root)
    segments: list[Segment] = []
    renditions, room, follows_clock = 0, track.MOST_EXPANDED_CHARACTERS, False
    for period in reversed(_periods(root, is_live, now)):
        if not (videos := _videos(period.element)):
            continue
        rendition = _Rendition(period, videos[min(rank, len(videos) - 1)], bases)
        follows_clock = follows_clock if renditions else rendition.follows_clock
        renditions = max(renditions, len(videos))
        room -= sum(map(len, rendition.bases))
        for segment in islice(rendition.newest_first(), track.MOST_SEGMENTS - len(segments)):
            if (room := room - len(segment.address.uri)) < 0:
                break
            segments.append(segment)
        if room < 0:
            break
    if not renditions:
        raise SourceError("the manifest lists no video")
    segments.reverse()
    update = seconds_in(root.get("minimumUpdatePeriod"))
    seconds = track.reload_seconds(0 if follows_clock else update, segments)
    valid = min(update or math.inf, _LONGEST_VALID_SECONDS) if follows_clock and is_live else 0
    location = track.joined(url, (root.findtext("{*}Location") or "").strip())
    return Track(segments, is_live, seconds, seconds, location, renditions, valid)


def _parse(content: bytes) -> Element:
    if content.count(b"<") > _MOST_ELEMENTS or content.count(b"=") > _MOST_ATTRIBUTES:
        raise SourceError("the manifest cannot be read: it has too many elements or attributes")
    root = None
    if start := re.search(rb"<(?:\w{1,20}:)?MPD[\s>]", content):
        text = content[start.start() :]
        text = text if b"<![CDATA[" in text else _BARE_AMPERSAND.sub(b"&amp;", text)
        with suppress(etree.XMLSyntaxError):
            root = etree.fromstring(text, etree.XMLParser(resolve_entities=False, recover=True, remove_comments=True))
    if root is None:
        raise SourceError("the manifest cannot be read: it is not valid XML")
    return root


def _periods(root: Element, is_live: bool, now: float) -> list[_Period]:
    elements, periods, start = root.findall("{*}Period")[-_MOST_PERIODS:], [], 0.0
    began = values.date(root.get("availabilityStartTime")) if is_live else None
    age = now - began.replace(tzinfo=began.tzinfo or UTC).timestamp() if began else None
    window = seconds_in(root.get("timeShiftBufferDepth")) or _USUAL_WINDOW_SECONDS
    for at, element in enumerate(elements, 1):
        start = seconds_in(element.get("start")) if element.get("start") else start
        end = seconds_in(elements[at].get("start") if at < len(elements) else root.get("mediaPresentationDuration"))
        seconds = seconds_in(element.get("duration")) or max(end - start, 0) or None
        periods.append(_Period(element, start, seconds, None if age is None else age - start, window))
        start += seconds or 0
    return periods


def _videos(period: Element) -> list[Element]:
    """Return the representations that may be video, the best first. Trick play and DRM come last."""
    ranked: list[tuple[tuple[bool, bool, int], Element]] = []
    for group in period.iterfind("{*}AdaptationSet"):
        is_poor = any("trickmode" in each.get("schemeIdUri", "") for each in group.iterfind("{*}EssentialProperty"))
        is_poor |= group.find("{*}ContentProtection") is not None
        shared = {name: group.get(name, "")[:100] for name in ("mimeType", "contentType", "codecs", "width", "height")}
        for each in islice(group.iterfind("{*}Representation"), 200):
            kind = " ".join(each.get(name, shared[name]) for name in ("mimeType", "contentType", "codecs")).lower()
            pixels = math.prod(values.integer(each.get(name, shared[name])) or 0 for name in ("width", "height"))
            if "video" in kind or not _NOT_VIDEO.search(kind) or (pixels and "image" not in kind):
                is_unsure = "video" not in kind and not pixels
                bandwidth = values.integer(each.get("bandwidth")) or 0
                ranked.append(((is_poor or pixels > MOST_PIXELS, is_unsure, -bandwidth), each))
    return [each for _, each in sorted(ranked, key=lambda pair: pair[0])]


def _bases(outer: tuple[str, ...], element: Element) -> tuple[str, ...]:
    """Several BaseURLs in one element are alternatives. Each is relative to those of the element above."""
    own = [(each.text or "").strip() for each in islice(element.iterfind("{*}BaseURL"), _MOST_BASES)]
    found = []
    for base in outer:
        for each in own:
            with suppress(SourceError):
                found.append(track.joined(base, each[:_LONGEST_ADDRESS]))
    return tuple(dict.fromkeys(found))[:_MOST_BASES] or outer


def _address(uri: str | None, byte_range: str | None) -> Address:
    first, last = (values.integer(each) for each in (byte_range or "").partition("-")[::2])
    span = None if first is None or last is None or last < first else (first, last - first + 1)
    return Address((uri or "").strip(), span)


class _Rendition:
    """One representation in one period."""

    def __init__(self, period: _Period, representation: Element, bases: tuple[str, ...]) -> None:
        levels = [representation, *islice(representation.iterancestors(), 2)]
        for level in reversed(levels):
            bases = _bases(bases, level)
        self._period, self._representation, self.bases = period, representation, bases
        # The elements that describe the segments. An inner one overrides an outer one.
        kinds = ("SegmentTemplate", "SegmentList", "SegmentBase")
        self._sources = [found for level in levels for kind in kinds if (found := level.find("{*}" + kind)) is not None]
        self._timescale = values.integer(self._setting("timescale"), 1) or 1
        self._offset = values.integer(self._setting("presentationTimeOffset")) or 0
        self._duration = float(values.number(self._setting("duration"), 1e-3) or 0)
        first = values.integer(self._setting("startNumber"))
        self._first = 1 if first is None else first
        self._timeline, self._listed = self._children("{*}SegmentTimeline/{*}S"), self._children("{*}SegmentURL")
        self._media = self._setting("media")
        self.follows_clock = bool(self._media and not self._timeline and not self._listed)

    def newest_first(self) -> Iterator[Segment]:
        init = self._init()
        if self._listed:
            stretches = self._stretches() if self._timeline else []
            times = list(islice(_oldest_first(stretches), len(self._listed)))
            for index in reversed(range(len(self._listed))):
                # Without a timeline, only the number identifies a segment while a live list moves on.
                length = self._duration or self._timescale
                by_number = self._offset + (self._first + index) * length, length
                address = _address(self._listed[index].get("media"), self._listed[index].get("mediaRange"))
                yield self._segment(*(times[index] if index < len(times) else by_number), address, init)
        elif self._media and (self._timeline or self._duration):
            for index, start, length in self._by_timeline() if self._timeline else self._by_duration():
                address = Address(self._filled(self._media, Number=self._first + index, Time=round(start)))
                yield self._segment(start, length, address, init)
        else:
            seconds, position = self._period.seconds or 0, round(self._period.start * 1000)
            address = Address(self._filled(self._media or "", Number=self._first, Time=0))
            end, init = position + round(seconds * 1000), init if init and init.uri else None
            yield Segment(position, end, seconds, self.bases, address, init, is_whole_file=not init)

    def _setting(self, name: str) -> str | None:
        return next((value for each in self._sources if (value := each.get(name)) is not None), None)

    def _children(self, path: str) -> list[Element]:
        return next((found for each in self._sources if (found := each.findall(path))), [])

    def _init(self) -> Address | None:
        if template := self._setting("initialization"):
            return Address(self._filled(template))
        found = self._children("{*}Initialization")
        return _address(found[0].get("sourceURL"), found[0].get("range")) if found else None

    def _filled(self, template: str, **numbers: int) -> str:
        numbers["Bandwidth"] = values.integer(self._representation.get("bandwidth")) or 0
        texts = {"": "$", "RepresentationID": self._representation.get("id", "")[:256]}

        def fill(found: re.Match[str]) -> str:
            if found[1] not in numbers:
                return texts.get(found[1], found[0])
            return format(numbers[found[1]], found[3] if found[3] in ("x", "X") else "d").zfill(int(found[2] or 0))

        return _PLACEHOLDER.sub(fill, template[:_LONGEST_ADDRESS].strip())

    def _segment(self, start: float, length: float, address: Address, init: Address | None) -> Segment:
        began, seconds = self._period.start + (start - self._offset) / self._timescale, length / self._timescale
        return Segment(round(began * 1000), round((began + seconds) * 1000), seconds, self.bases, address, init)

    def _count(self, start: float, length: float) -> int:
        """Return how many segments of this length exist, from `start` ticks into the period."""
        period, counts = self._period, []
        if period.seconds:
            counts.append(math.ceil((period.seconds * self._timescale - start) / length - 0.01))
        if period.elapsed is not None:
            # Leave the packager the time of one segment to publish the newest.
            counts.append(int((period.elapsed * self._timescale - start) / length) - 1)
        return max(min(counts, default=1), 0)

    def _by_duration(self) -> Iterator[tuple[int, float, float]]:
        period, length, oldest = self._period, self._duration, 0
        count = self._count(0, length)
        if (last := values.integer(self._setting("endNumber"))) is not None:
            count = min(count, last - self._first + 1)
        if period.elapsed is not None:
            seconds = length / self._timescale
            oldest = max(int((period.elapsed - max(period.window, 3 * seconds)) / seconds) + 1, 0)
            oldest = oldest if period.elapsed > period.window else 0
        return ((index, self._offset + index * length, length) for index in range(count - 1, oldest - 1, -1))

    def _stretches(self) -> list[tuple[int, int, int]]:
        """Return the timeline as runs of equal segments: the start, the length and the count of each."""
        stretches, start = [], 0
        for at, entry in enumerate(self._timeline, 1):
            if not (length := values.integer(entry.get("d"), 1)):
                continue
            start = start if (given := values.integer(entry.get("t"))) is None else given
            if (count := (values.integer(entry.get("r"), -math.inf) or 0) + 1) < 1:
                until = values.integer(self._timeline[at].get("t")) if at < len(self._timeline) else None
                count = self._count(start - self._offset, length) if until is None else -((start - until) // length)
            stretches.append((start, length, max(count, 0)))
            start += max(count, 0) * length
        return stretches

    def _by_timeline(self) -> Iterator[tuple[int, float, float]]:
        stretches = self._stretches()
        index = sum(count for _, _, count in stretches)
        for start, length, count in reversed(stretches):
            index -= count
            yield from ((index + at, start + at * length, length) for at in range(count - 1, -1, -1))


def _oldest_first(stretches: list[tuple[int, int, int]]) -> Iterator[tuple[float, float]]:
    return ((start + at * length, length) for start, length, count in stretches for at in range(count))
