"""Which segments a DASH manifest lists, in the forms that ffmpeg and Shaka Packager do not write."""

from datetime import UTC, datetime, timedelta

import pytest

from tracer_service.media.manifests import dash
from tracer_service.media.manifests.listing import ManifestError


def addresses(attributes, template):
    manifest = f"""<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}><Period start="PT0S">
        <AdaptationSet contentType="video"><Representation id="v">{template}</Representation></AdaptationSet>
        </Period></MPD>"""
    [listing] = dash.read(dash.parse(manifest.encode()))
    return [each.address.uri for each in listing.segments]


def timeline(entries):
    return f'<SegmentTemplate media="$Time$"><SegmentTimeline>{entries}</SegmentTimeline></SegmentTemplate>'


def test_a_negative_repeat_count_runs_to_the_next_entry():
    assert addresses("", timeline('<S t="10" d="2" r="-1"/><S t="16" d="3"/>')) == ["10", "12", "14", "16"]


@pytest.mark.parametrize(("repeats", "cause"), [(-1, "open-ended"), (10**12, "at most")])
def test_a_timeline_with_no_end_is_refused(repeats, cause):
    with pytest.raises(ManifestError, match=cause):
        addresses("", timeline(f'<S t="0" d="2" r="{repeats}"/>'))


def test_without_a_timeline_a_recording_goes_by_its_duration_and_a_live_stream_by_the_clock():
    template = '<SegmentTemplate media="$Number$" startNumber="5" duration="600"/>'
    assert addresses('type="static" mediaPresentationDuration="PT25M"', template) == ["5", "6", "7"]
    began = (datetime.now(UTC) - timedelta(minutes=105)).isoformat()
    live = f'type="dynamic" availabilityStartTime="{began}" timeShiftBufferDepth="PT50M"'
    # Number 15 is being written, 14 may not have arrived yet, and the oldest in the window are about to be deleted.
    assert addresses(live, template) == ["11", "12", "13"]
