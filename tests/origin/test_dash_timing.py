"""The time sources and the delay in the DASH manifest that viewers get."""

import pytest

from tracer_service.media.manifests import dash

PUBLIC_CLOCK = '<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="https://time.example/"/>'
LIVE = 'type="dynamic" availabilityStartTime="2026-01-01T00:00:00Z"'


@pytest.fixture
def published(packager, origin):
    def published(attributes):
        packager.add(0)
        packager.write(
            "live.mpd",
            f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}>'
            '<ServiceDescription id="0"><Latency target="500"/></ServiceDescription><Period><AdaptationSet>'
            '<Representation id="v"><SegmentTemplate media="live$Time$.ts"><SegmentTimeline><S d="1"/>'
            f"</SegmentTimeline></SegmentTemplate></Representation></AdaptationSet></Period>{PUBLIC_CLOCK}</MPD>",
        )
        origin.look()
        return dash.parse((origin.out / "live.mpd").read_bytes())

    return published


@pytest.mark.parametrize(
    ("theirs", "window", "ours"), [("PT0S", "PT1M", 5), ("PT20S", "PT1M", 20), ("PT0S", "PT4S", 3), ("", "", 5)]
)
def test_the_delay_is_long_enough_and_inside_the_window(published, theirs, window, ours):
    root = published(f'{LIVE} suggestedPresentationDelay="{theirs}" timeShiftBufferDepth="{window}"')
    assert dash.seconds_in(root.get("suggestedPresentationDelay")) == ours
    assert root.find(f"{dash.NAMESPACE}ServiceDescription") is None


def test_a_live_manifest_names_only_our_own_time_sources(published):
    root = published(LIVE)
    assert [(each.get("schemeIdUri").split(":")[4], each.get("value")) for each in root[1:]] == [
        ("http-iso", "time/"),
        ("http-head", "live.mpd"),
        ("direct", root.get("publishTime")),
    ]


def test_a_recording_names_no_time_source(published):
    assert published('type="static"').find(f"{dash.NAMESPACE}UTCTiming") is None
