"""Telling DASH players what time it is, and how far behind the newest segment to play."""

from lxml import etree

from tracer_service.media.manifests import dash
from tracer_service.media.manifests.dash import NAMESPACE, Element
from tracer_service.origin.core.paths import relative

# The edge answers this address, in any folder and without a token. An edge that lacks the route answers 401, because of
# the slash. Any other refusal would be a 403, which tells a player that its account is cut off.
_TIME_ROUTE = "time/"
# A segment must be written, be found by the player's next poll, and be fetched while another plays.
_DELAY_SEGMENTS = 3
# For the encoder's and the network's jitter, and the edge's cache of a remote origin's manifest.
_DELAY_SECONDS = 2


def presentation_delay(root: Element, segment_seconds: float) -> float:
    """Return the packager's suggested delay or ours, whichever is longer, but within the live window."""
    ours = _DELAY_SEGMENTS * segment_seconds + _DELAY_SECONDS
    delay = max(ours, dash.seconds_in(root.get("suggestedPresentationDelay")))
    window = dash.seconds_in(root.get("timeShiftBufferDepth"))
    return min(delay, max(window - segment_seconds, segment_seconds)) if window else delay


def replace_time_sources(root: Element, path: str) -> None:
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
