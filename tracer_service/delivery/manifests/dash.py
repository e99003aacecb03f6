"""Reading DASH manifests that use a SegmentTemplate."""

import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime

from lxml import etree

from tracer_service.delivery.manifests.listing import Address, Listing, ManifestError, Piece

NAMESPACE = "{urn:mpeg:dash:schema:mpd:2011}"
FIRST_SEGMENT = "urn:tracer:first-segment"
_MAX_SEGMENTS = 1_000_000
_PLACEHOLDER = re.compile(r"\$(\w*)(%0\d+d)?\$")
_DURATION = re.compile(r"P(?:0Y)?(?:0M)?(?:([\d.]+)D)?(?:T(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.]+)S)?)?")
Element = etree._Element
# Given a media template, returns the numbers of the existing files that match it, in ascending order.
Lister = Callable[[str], Sequence[int]]


def parse(content: bytes) -> Element:
    try:
        root = etree.fromstring(content, etree.XMLParser(resolve_entities=False, remove_blank_text=True))
    except etree.XMLSyntaxError as error:
        raise ManifestError(f"it is not valid XML: {error}") from None
    if root.tag != f"{NAMESPACE}MPD":
        raise ManifestError("it is not a DASH manifest")
    return root


def read(root: Element, files: Lister | None = None, last: int = _MAX_SEGMENTS) -> list[Listing]:
    """Return the renditions of the last period, each with at most its `last` newest segments.

    If the manifest has no timeline, `files` says which segments exist. Without `files`, the current time decides.
    """
    periods = root.findall(f"{NAMESPACE}Period")
    try:
        return [_listing(root, each, files, last) for period in periods[-1:] for each in representations(period)]
    except (KeyError, ValueError, ZeroDivisionError) as error:
        raise ManifestError(str(error) if isinstance(error, ManifestError) else f"it is malformed: {error!r}") from None


def representations(period: Element) -> list[Element]:
    """Return the period's representations, except trick play, which would show one variant to every viewer."""
    trick_play = f"../{NAMESPACE}EssentialProperty[@schemeIdUri='http://dashif.org/guidelines/trickmode']"
    return [each for each in period.iter(f"{NAMESPACE}Representation") if each.find(trick_play) is None]


def template(representation: Element) -> dict[str, str]:
    """Return the attributes of a representation's SegmentTemplate, including inherited ones."""
    merged = {name: value for each in _inherited(representation, "SegmentTemplate") for name, value in each.items()}
    if "media" not in merged:
        raise ManifestError("only a SegmentTemplate can be followed; have the packager write one file a segment")
    known = {"RepresentationID": representation.attrib["id"], "Bandwidth": int(representation.get("bandwidth", 0))}
    return merged | {name: filled(merged[name], **known) for name in ("media", "initialization") if name in merged}


def filled(pattern: str, **values: object) -> str:
    return _PLACEHOLDER.sub(lambda at: (at[2] or "%s") % values[at[1]] if at[1] in values else at[0], pattern)


def seconds_in(duration: str | None) -> float:
    if not (found := _DURATION.fullmatch(duration or "P")):
        raise ManifestError(f"{duration!r:.40} is not a duration")
    return sum(float(count or 0) * unit for count, unit in zip(found.groups(), (86_400, 3600, 60, 1), strict=True))


def period_began(root: Element, period: Element) -> float | None:
    """Return when a live period began, in seconds since the epoch. Return None if the stream is not live."""
    if root.get("type") != "dynamic":
        return None
    began = datetime.fromisoformat(root.attrib["availabilityStartTime"])
    return began.replace(tzinfo=began.tzinfo or UTC).timestamp() + seconds_in(period.get("start"))


def _inherited(representation: Element, path: str) -> list[Element]:
    """Return the elements at `path` under the representation and under each of its ancestors, outermost first."""
    levels = [*reversed(list(representation.iterancestors())), representation]
    return [found for level in levels for found in level.findall(NAMESPACE + path)]


def _listing(root: Element, representation: Element, files: Lister | None, last: int) -> Listing:
    settings, ended = template(representation), root.get("type") != "dynamic"
    timescale, first = int(settings.get("timescale", 1)), int(settings.get("startNumber", 1))
    if timelines := _inherited(representation, f"SegmentTemplate/{NAMESPACE}SegmentTimeline"):
        listed = list(_timeline(timelines[-1]))
        skipped = max(len(listed) - last, 0)
        timed = list(enumerate(listed[skipped:], first + skipped))
    elif "duration" in settings:
        length, offset = int(settings["duration"]), int(settings.get("presentationTimeOffset", 0))
        # A live packager may still be writing its newest file.
        on_disk = files(settings["media"])[: None if ended else -1] if files else None
        numbers = _numbers_by_clock(root, first, length / timescale) if on_disk is None else on_disk
        skipped = max(len(numbers) - last, 0)
        timed = [(number, (offset + (number - first) * length, length)) for number in numbers[skipped:]]
    else:
        timed, skipped = [], 0
    base = "".join((each.text or "").strip().removeprefix("./") for each in _inherited(representation, "BaseURL"))
    init = Address(base + settings["initialization"]) if "initialization" in settings else None
    pieces = tuple(
        Piece(
            number - 1,
            Address(base + filled(settings["media"], Number=number, Time=ticks[0])),
            ticks[1] / timescale,
            init,
            ticks=ticks,
        )
        for number, ticks in timed
    )
    kinds = " ".join(
        each.get(name, "")
        for each in (representation, *representation.iterancestors())
        for name in ("mimeType", "contentType")
    )
    ours = representation.find(f"{NAMESPACE}SupplementalProperty[@schemeIdUri='{FIRST_SEGMENT}']")
    return Listing(
        "DASH",
        representation.attrib["id"],
        pieces,
        ended,
        numbered="$Number" in settings["media"],
        epoch=root.get("availabilityStartTime"),
        video="video" in kinds,
        first_segment=None if ours is None else int(ours.attrib["value"]) + skipped,
        bandwidth=int(representation.get("bandwidth", 0)),
        skipped=skipped,
    )


def _timeline(timeline: Element) -> Iterator[tuple[int, int]]:
    entries, start, total = timeline.findall(f"{NAMESPACE}S"), 0, 0
    for entry, following in zip(entries, [*entries[1:], None], strict=False):
        start, length, count = int(entry.get("t", start)), int(entry.attrib["d"]), int(entry.get("r", 0)) + 1
        if count < 1:
            if following is None:
                raise ManifestError("its timeline is open-ended, so it does not say which segments exist")
            count = math.ceil((int(following.attrib["t"]) - start) / length)
        if (total := total + count) > _MAX_SEGMENTS:
            raise ManifestError(f"a timeline may hold at most {_MAX_SEGMENTS:,} segments")
        for _ in range(count):
            yield start, length
            start += length


def _numbers_by_clock(root: Element, first: int, seconds: float) -> range:
    """Return the numbers of the segments that should exist now, for a manifest that has no timeline."""
    began = period_began(root, root.findall(f"{NAMESPACE}Period")[-1])
    if began is None:
        count = math.ceil(seconds_in(root.get("mediaPresentationDuration")) / seconds - 0.01)
        return range(first, first + min(count, _MAX_SEGMENTS))
    complete = int((time.time() - began) / seconds) - 1
    kept = int(seconds_in(root.get("timeShiftBufferDepth", "PT1M")) / seconds) - 2
    return range(first + max(complete - min(max(kept, 1), _MAX_SEGMENTS), 0), first + complete)
