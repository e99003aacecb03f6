"""Writing the DASH manifest that viewers get: the packager's own, with our timelines and a period for each run."""

import posixpath
import re
import time
from bisect import bisect_left
from datetime import UTC, datetime

from lxml import etree

from tracer_service.media.manifests import dash
from tracer_service.media.manifests.dash import NAMESPACE, Element
from tracer_service.origin.core.paths import relative
from tracer_service.origin.core.state import Entry, Period, Run, State, Track

# Players ignore a rendition that joins a period late, so a period waits this many segments for all of them.
_WAIT_SEGMENTS = 4
# The edge answers this address, in any folder and without a token. An edge that lacks the route answers 401, because of
# the slash. Any other refusal would be a 403, which tells a player that its account is cut off.
_TIME_ROUTE = "time/"
# A segment must be written, be found by the player's next poll, and be fetched while another plays.
_DELAY_SEGMENTS = 3
# For the encoder's and the network's jitter, and the edge's cache of a remote origin's manifest.
_DELAY_SECONDS = 2
_Renditions = dict[str, tuple[Track, list[Entry]]]


def manifest(state: State, path: str) -> bytes | None:
    """Return the manifest, or None while there is nothing to play.

    It also records in `state` where a new period starts.
    """
    tracks = [track for track in state.tracks.values() if track.manifest == path]
    root, periods, end = None, list[Element](), 0.0
    entries = {track.name: track.listed() for track in tracks}
    for run in (run for run in state.runs if path in run.periods):
        listed = {track.name: (track, _in_run(entries[track.name], run)) for track in tracks}
        renditions = {name: found for name, found in listed.items() if found[1]}
        source, period = dash.parse(run.periods[path].text.encode()), run.periods[path]
        element = source.findall(f"{NAMESPACE}Period")[-1]
        if _playable(element, renditions, period):
            _set_period_times(state, path, period, source, renditions, end)
            if periods:
                periods[-1].set("duration", _duration(end - dash.seconds_in(periods[-1].get("start"))))
            _fill_period(element, run, period, renditions)
            root, periods = source, [*periods, element]
        end = max(end, period.end)
    if root is None:
        return None
    for earlier in periods[:-1]:
        periods[-1].addprevious(earlier)
    for moved in root.findall(f"{NAMESPACE}Location") + root.findall(f"{NAMESPACE}PatchLocation"):
        root.remove(moved)
    if root.get("type") == "dynamic":
        root.set("availabilityStartTime", _instant(state.began[path]))
        root.set("publishTime", _instant(time.time()))
        root.set("minimumUpdatePeriod", _duration(state.segment_seconds))
        root.set("suggestedPresentationDelay", _duration(_presentation_delay(root, state.segment_seconds)))
    else:
        root.set("mediaPresentationDuration", _duration(end))
    _replace_time_sources(root, path)
    return etree.tostring(root, xml_declaration=True, encoding="utf-8", pretty_print=True)


def without_timelines(content: bytes) -> str:
    """Return the packager's manifest without its timelines, which is all that the state needs to store."""
    root = dash.parse(content)
    etree.strip_elements(root, f"{NAMESPACE}SegmentTimeline")
    return etree.tostring(root, encoding="unicode")


def _in_run(entries: list[Entry], run: Run) -> list[Entry]:
    first, after = (bisect_left(entries, number, key=lambda each: each.run) for number in (run.number, run.number + 1))
    return entries[first:after]


def _playable(element: Element, renditions: _Renditions, period: Period) -> bool:
    video = [(track, entries) for track, entries in renditions.values() if track.video]
    whole = all(each.get("id") in renditions for each in dash.representations(element))
    waited = period.start is not None or any(track.ended or len(entries) >= _WAIT_SEGMENTS for track, entries in video)
    return bool(video) and (whole or waited)


def _set_period_times(
    state: State, path: str, period: Period, source: Element, renditions: _Renditions, earliest: float
) -> None:
    element = source.findall(f"{NAMESPACE}Period")[-1]
    spans = [
        _span(each, renditions[each.attrib["id"]][1])
        for each in dash.representations(element)
        if each.get("id") in renditions and renditions[each.attrib["id"]][0].video
    ]
    began = dash.period_began(source, element)
    if began is None and source.get("type") == "dynamic":
        # The packager does not say when it began, so assume that its newest segment has just ended.
        began = time.time() - max(last for _, last in spans)
    if period.start is None:
        period.skipped = max(min(first for first, _ in spans), 0) if earliest else 0
        by_the_clock = began + period.skipped - state.began[path] if began is not None and path in state.began else 0
        period.start = round(max(earliest, by_the_clock), 3)
    if began is not None:
        state.began.setdefault(path, began + period.skipped - period.start)
    period.end = round(period.start + max(last for _, last in spans) - period.skipped, 3)


def _span(representation: Element, entries: list[Entry]) -> tuple[float, float]:
    """Return the start and end of the entries, in seconds from the start of the packager's period."""
    settings, first, last = dash.template(representation), entries[0].ticks, entries[-1].ticks
    assert first and last
    offset, timescale = int(settings.get("presentationTimeOffset", 0)), int(settings.get("timescale", 1))
    return (first[0] - offset) / timescale, (sum(last) - offset) / timescale


def _fill_period(element: Element, run: Run, period: Period, renditions: _Renditions) -> None:
    element.attrib.pop("duration", None)
    element.attrib.update({"id": str(run.number), "start": _duration(period.start or 0)})
    templates = {each: dash.template(each) for each in dash.representations(element) if each.get("id") in renditions}
    etree.strip_elements(element, f"{NAMESPACE}SegmentTemplate")
    for group in element.findall(f"{NAMESPACE}AdaptationSet"):
        for representation in group.findall(f"{NAMESPACE}Representation"):
            if representation in templates:
                _add_template(
                    representation, templates[representation], run, period, *renditions[representation.attrib["id"]]
                )
            else:
                group.remove(representation)
        if group.find(f"{NAMESPACE}Representation") is None:
            element.remove(group)


def _add_template(
    representation: Element, source: dict[str, str], run: Run, period: Period, track: Track, entries: list[Entry]
) -> None:
    if track.video:
        number = {"schemeIdUri": dash.FIRST_SEGMENT, "value": str(entries[0].sequence)}
        etree.SubElement(representation, f"{NAMESPACE}SupplementalProperty", number)
    timescale, (folder, name) = int(source.get("timescale", 1)), posixpath.split(source["media"])
    offset = int(source.get("presentationTimeOffset", 0)) + round(period.skipped * timescale)
    settings = {"timescale": str(timescale), "media": posixpath.join(folder, run.prefix + name)}
    settings |= {"presentationTimeOffset": str(offset)} if offset else {}
    settings |= {"startNumber": str(entries[0].ordinal + 1)} if re.search(r"\$Number", source["media"]) else {}
    settings |= {"initialization": relative(track.manifest, entries[-1].init)} if entries[-1].init else {}
    template = etree.SubElement(representation, f"{NAMESPACE}SegmentTemplate", settings)
    # Each item becomes an S element: a start, a duration and a repeat count.
    stretches, end = list[list[int]](), None
    for start, length in (entry.ticks for entry in entries if entry.ticks):
        if start == end and stretches[-1][1] == length:
            stretches[-1][2] += 1
        else:
            stretches.append([start, length, 0])
        end = start + length
    timeline = etree.SubElement(template, f"{NAMESPACE}SegmentTimeline")
    for start, length, repeats in stretches:
        times = {"t": str(start), "d": str(length)} | ({"r": str(repeats)} if repeats else {})
        etree.SubElement(timeline, f"{NAMESPACE}S", times)


def _presentation_delay(root: Element, segment_seconds: float) -> float:
    """Return the packager's suggested delay or ours, whichever is longer, but within the live window."""
    ours = _DELAY_SEGMENTS * segment_seconds + _DELAY_SECONDS
    delay = max(ours, dash.seconds_in(root.get("suggestedPresentationDelay")))
    window = dash.seconds_in(root.get("timeShiftBufferDepth"))
    return min(delay, max(window - segment_seconds, segment_seconds)) if window else delay


def _replace_time_sources(root: Element, path: str) -> None:
    """Replace the packager's time sources, which are often public servers, with the edge.

    Players try the sources in order, and dash.js asks a public server if all of them fail. So the last cannot fail.
    """
    # A ServiceDescription's latency would override our delay, and assumes that segments are sent as they are written.
    etree.strip_elements(root, f"{NAMESPACE}UTCTiming", f"{NAMESPACE}ServiceDescription")
    if root.get("type") != "dynamic":
        return
    sources = {"http-iso": _TIME_ROUTE, "http-head": relative(path, path), "direct": root.attrib["publishTime"]}
    for scheme, value in sources.items():
        etree.SubElement(root, f"{NAMESPACE}UTCTiming", schemeIdUri=f"urn:mpeg:dash:utc:{scheme}:2014", value=value)
    # The schema puts this element last.
    root.extend(root.findall(f"{NAMESPACE}LeapSecondInformation"))


def _duration(seconds: float) -> str:
    return f"PT{seconds:.3f}S"


def _instant(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
