"""Reading DASH manifests that use a SegmentTemplate.

Any server may have written the manifest, so its cost in time and memory is bounded.
"""

import math
import re
import time
from collections.abc import Callable, Sequence
from datetime import UTC
from functools import cache

from lxml import etree

from tracer_service.media.manifests import dash_values, values
from tracer_service.media.manifests.dash_values import NAMESPACE as NAMESPACE
from tracer_service.media.manifests.dash_values import seconds_in as seconds_in
from tracer_service.media.manifests.listing import Address, Listing, ManifestError, Piece

FIRST_SEGMENT = "urn:tracer:first-segment"
_MAX_SEGMENTS = 1_000_000
_MOST_ELEMENTS, _MOST_ATTRIBUTES, _MOST_REPRESENTATIONS, _LONGEST_ADDRESS = 200_000, 400_000, 200, 8192
# The memory for all renditions' pieces together, and what one piece needs besides its address.
_MOST_BYTES, _PIECE_BYTES = 64 << 20, 400
_PLACEHOLDER = re.compile(r"\$(\w*+)(?:%0?([0-9]{0,2})[diu])?\$")
# The MPD's start tag, up to the end of its default namespace if it has one.
_START_TAG = re.compile(rb"""<MPD(?=\s|>)(?:([^<>]*?)\sxmlns\s*+=\s*+["'][^"'<>]*+["'])?""")
# A stretch of equal segments: its start, their duration and their count.
_Stretch = tuple[int, int, int]
Element = etree._Element
# Given a media template, returns the numbers of the existing files that match it, in ascending order.
Lister = Callable[[str], Sequence[int]]


def parse(content: bytes) -> Element:
    """Return the manifest, with every value that we know in its valid form."""
    if content.count(b"<") > _MOST_ELEMENTS or content.count(b"=") > _MOST_ATTRIBUTES:
        raise ManifestError("it has too many elements or attributes")
    # Players accept a namespace that is missing or misspelt, and space before the XML declaration.
    start_tag = rb'<MPD\1 xmlns="%s"' % NAMESPACE.strip("{}").encode()
    content = _START_TAG.sub(start_tag, content.removeprefix(b"\xef\xbb\xbf").lstrip(), count=1)
    try:
        root = etree.fromstring(content, etree.XMLParser(resolve_entities=False, remove_blank_text=True))
    except etree.XMLSyntaxError as error:
        raise ManifestError(f"it is not valid XML: {error}") from None
    if root.tag != f"{NAMESPACE}MPD":
        raise ManifestError("it is not a DASH manifest")
    dash_values.mend(root)
    return root


def read(root: Element, files: Lister | None = None, last: int | None = None) -> list[Listing]:
    """Return the renditions of the last period, each with at most its `last` newest segments.

    Without `last`, each has as many as fit in its share of 64 MiB.

    If the manifest has no timeline, `files` says which segments exist. Without `files`, the current time decides.
    """
    found = [each for period in root.findall(f"{NAMESPACE}Period")[-1:] for each in representations(period)]
    # Representations may share a timeline.
    stretches = cache(_stretches)
    try:
        return [_listing(root, each, files, stretches, last, _MOST_BYTES // len(found)) for each in found]
    except (KeyError, ValueError, ArithmeticError) as error:
        raise ManifestError(str(error) if isinstance(error, ManifestError) else f"it is malformed: {error!r}") from None


def representations(period: Element) -> list[Element]:
    """Return the period's representations, except trick play, which would show one variant to every viewer."""
    trick_play = f"../{NAMESPACE}EssentialProperty[@schemeIdUri='http://dashif.org/guidelines/trickmode']"
    found = list(period.iter(f"{NAMESPACE}Representation"))
    if len(found) > _MOST_REPRESENTATIONS:
        raise ManifestError(f"a period may hold at most {_MOST_REPRESENTATIONS} representations")
    return [each for each in found if each.find(trick_play) is None]


def template(representation: Element) -> dict[str, str]:
    """Return the attributes of a representation's SegmentTemplate, including inherited ones."""
    merged = {name: value for each in _inherited(representation, "SegmentTemplate") for name, value in each.items()}
    if "media" not in merged:
        raise ManifestError("only a SegmentTemplate can be followed; have the packager write one file a segment")
    known = {"RepresentationID": representation.attrib["id"], "Bandwidth": int(representation.get("bandwidth", 0))}
    return merged | {name: filled(merged[name], **known) for name in ("media", "initialization") if name in merged}


def filled(pattern: str, **given: object) -> str:
    def fill(found: re.Match[str]) -> str:
        return _short(str(given[found[1]])).zfill(int(found[2] or 0)) if found[1] in given else found[0]

    return _short(_PLACEHOLDER.sub(fill, _short(pattern)))


def period_began(root: Element, period: Element) -> float | None:
    """Return when a live period began, in seconds since the epoch. None if the stream is not live, or does not say."""
    if root.get("type") != "dynamic" or not (began := values.date(root.get("availabilityStartTime"))):
        return None
    return began.replace(tzinfo=began.tzinfo or UTC).timestamp() + seconds_in(period.get("start"))


def _short(address: str) -> str:
    if len(address) > _LONGEST_ADDRESS:
        raise ManifestError(f"an address may have at most {_LONGEST_ADDRESS:,} characters")
    return address


def _inherited(representation: Element, path: str) -> list[Element]:
    """Return the elements at `path` under the representation and under each of its ancestors, outermost first."""
    levels = [*reversed(list(representation.iterancestors())), representation]
    return [found for level in levels for found in level.findall(NAMESPACE + path)]


def _listing(
    root: Element,
    representation: Element,
    files: Lister | None,
    stretches: Callable[[Element], list[_Stretch]],
    last: int | None,
    most_bytes: int,
) -> Listing:
    settings, ended = template(representation), root.get("type") != "dynamic"
    timescale, first = int(settings.get("timescale", 1)), int(settings.get("startNumber", 1))
    base = _short(
        "".join((each.text or "").strip().removeprefix("./") for each in _inherited(representation, "BaseURL"))
    )
    if last is None:
        longest = base + filled(settings["media"], Number=1 << 64, Time=1 << 64)
        last = most_bytes // (_PIECE_BYTES + len(longest) * (1 if longest.isascii() else 4))
    if timelines := _inherited(representation, f"SegmentTemplate/{NAMESPACE}SegmentTimeline"):
        listed, skipped = _newest(stretches(timelines[-1]), last)
        timed = list(enumerate(listed, first + skipped))
    elif "duration" in settings:
        length, offset = int(settings["duration"]), int(settings.get("presentationTimeOffset", 0))
        # A live packager may still be writing its newest file.
        on_disk = files(settings["media"])[: None if ended else -1] if files else None
        numbers = _numbers_by_clock(root, first, length / timescale) if on_disk is None else on_disk
        skipped = max(len(numbers) - last, 0)
        timed = [(number, (offset + (number - first) * length, length)) for number in numbers[skipped:]]
    else:
        timed, skipped = [], 0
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
    first_segment = None if ours is None else values.integer(ours.get("value"))
    return Listing(
        "DASH",
        representation.attrib["id"],
        pieces,
        ended,
        numbered="$Number" in settings["media"],
        epoch=root.get("availabilityStartTime"),
        video="video" in kinds,
        first_segment=None if first_segment is None else first_segment + skipped,
        skipped=skipped,
    )


def _stretches(timeline: Element) -> list[_Stretch]:
    entries, stretches, start, total = timeline.findall(f"{NAMESPACE}S"), [], 0, 0
    for entry, following in zip(entries, [*entries[1:], None], strict=False):
        start, length, count = int(entry.get("t", start)), int(entry.attrib["d"]), int(entry.get("r", 0)) + 1
        if count < 1:
            if following is None:
                raise ManifestError("its timeline is open-ended, so it does not say which segments exist")
            count = max(math.ceil((int(following.attrib["t"]) - start) / length), 0)
        if (total := total + count) > _MAX_SEGMENTS:
            raise ManifestError(f"a timeline may hold at most {_MAX_SEGMENTS:,} segments")
        stretches.append((start, length, count))
        start += count * length
    return stretches


def _newest(stretches: list[_Stretch], last: int) -> tuple[list[tuple[int, int]], int]:
    """Return the start and duration of the `last` newest segments, and how many older ones there are."""
    newest: list[tuple[int, int]] = []
    for start, length, count in reversed(stretches):
        if len(newest) >= last:
            break
        newest += [(start + at * length, length) for at in range(count)[::-1][: last - len(newest)]]
    return newest[::-1], sum(count for _, _, count in stretches) - len(newest)


def _numbers_by_clock(root: Element, first: int, seconds: float) -> range:
    """Return the numbers of the segments that should exist now, for a manifest that has no timeline."""
    began = period_began(root, root.findall(f"{NAMESPACE}Period")[-1])
    if began is None:
        count = math.ceil(seconds_in(root.get("mediaPresentationDuration")) / seconds - 0.01)
        return range(first, first + min(count, _MAX_SEGMENTS))
    complete = int((time.time() - began) / seconds) - 1
    kept = int(seconds_in(root.get("timeShiftBufferDepth", "PT1M")) / seconds) - 2
    return range(first + max(complete - min(max(kept, 1), _MAX_SEGMENTS), 0), first + complete)
