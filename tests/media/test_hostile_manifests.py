"""Whatever a manifest holds, reading it takes bounded time and memory, and fails only with ValueError."""

import re
import subprocess
import sys
from contextlib import suppress
from random import Random

import pytest

from tracer_service.media.manifests import dash, hls

PLAYLIST = """#EXTM3U
#EXT-X-TARGETDURATION:2
#EXT-X-MEDIA-SEQUENCE:5
#TRACER-FIRST-SEGMENT:5
#EXT-X-DEFINE:NAME="a",VALUE="b"
#EXT-X-PART-INF:PART-TARGET=1
#EXT-X-START:TIME-OFFSET=-3
#EXT-X-KEY:METHOD=AES-128,URI="k",IV=0x01
#EXT-X-MAP:URI="i",BYTERANGE="1@2"
#EXT-X-PROGRAM-DATE-TIME:2026-01-01T00:00:00+01:00
#EXT-X-DATERANGE:ID="x",START-DATE="2026-01-01T00:00:00Z",DURATION=3
#EXT-X-PART:DURATION=1,URI="p",BYTERANGE="3"
#EXTINF:2,
#EXT-X-BYTERANGE:10@0
{$a}.ts
#EXT-X-KEY:METHOD=AES-128,URI="k"
#EXTINF:2,
b.ts
"""
MASTER = '#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",URI="a"\n#EXT-X-STREAM-INF:BANDWIDTH=1,RESOLUTION=1x1\nv\n'
MPD = """<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="dynamic" availabilityStartTime="2026-01-01T00:00:00Z"
timeShiftBufferDepth="PT10S"><Period start="PT0S"><AdaptationSet frameRate="25"><Representation id="v" bandwidth="1">
<SupplementalProperty schemeIdUri="urn:tracer:first-segment" value="3"/>
<SegmentTemplate timescale="1" startNumber="1" media="$RepresentationID$-$Number%05d$"><SegmentTimeline>
<S t="0" d="2" r="-1"/><S t="8" d="2" r="3"/></SegmentTimeline></SegmentTemplate></Representation>
<Representation id="w"><SegmentTemplate duration="2" media="$Time$"/></Representation></AdaptationSet></Period></MPD>"""
WORDS = ["", "0", "-1", "1e999", "1e-999", "nan", "9" * 20, "9" * 5000, "٣", "²", '"', "\0", "0001", "9999", "."]
WORDS += ["RepresentationID%05d", "Number%0999999999999d", "static"]

# Each is an expression for about 8 MiB of text, which is the most that a watcher fetches.
HOSTILE = {
    "segments": r'"#EXTM3U\n" + "#EXTINF:1\na\n" * 690_000',
    "ranges": r'"#EXTM3U\n" + "#EXTINF:1\n#EXT-X-BYTERANGE:1\na\n" * 260_000',
    "parts": r'"#EXTM3U\n" + "#EXT-X-PART:URI=a\n" * 440_000',
    "tags": r'"#EXTM3U\n" + "#EXTa\n" * 1_300_000',
    "durations": r'"#EXTM3U\n" + "#EXTINF\n" * 1_000_000',
    "spaces": r'"#EXTM3U\n#EXT-X-START:" + " " * 4_000_000 + "A" * 4_000_000',
    "attributes": r'"#EXTM3U\n#EXT-X-START:" + "".join(f"A{at}=1," for at in range(800_000))',
    "long key": r'"#EXTM3U\n#EXT-X-KEY:METHOD=AES-128,URI=" + "k" * 4_000_000 + "\n#EXTINF:1\na" * 300_000',
    "keys": r'"#EXTM3U" + "".join(map("\n#EXT-X-KEY:METHOD=AES-128,URI=k,KEYFORMAT={}\n#EXTINF\na".format, MANY))',
    "variables": r'"#EXTM3U\n#EXT-X-DEFINE:NAME=a,VALUE=" + "v" * 4_000_000 + "\n#EXTINF:1\n" + "{$a}" * 1_000_000',
    "streams": r'"#EXTM3U\n" + "#EXT-X-STREAM-INF:\na\n" * 380_000',
    "renditions": 'mpd(TEMPLATE.format("a", LONG) + "<Representation id=\'v\'/>" * 300_000)',
    "timelines": 'mpd(TEMPLATE.format("$Time$" + "a" * 4000, LONG) + "<Representation id=\'v\'/>" * 100)',
    "entries": 'mpd(TEMPLATE.format("a", "<S d=\'1\'/>" * 190_000) + "<Representation id=\'v\'/>" * 100)',
    "width": 'mpd(TEMPLATE.format("$Number%0999999999d$", LONG) + "<Representation id=\'v\'/>")',
    "long id": 'mpd(TEMPLATE.format("$RepresentationID$" * 200_000, LONG) + LONG_ID)',
    "elements": 'mpd("<a/>" * 2_000_000)',
    "XML attributes": 'mpd("<S " + "".join(f"a{at}=\'\' " for at in range(300_000)) + "/>")',
}
UNDER_LIMITS = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (350 << 20, 350 << 20))
resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
from tracer_service.media.manifests import dash, hls
TEMPLATE = "<SegmentTemplate media='{}'><SegmentTimeline>{}</SegmentTimeline></SegmentTemplate>"
LONG = "<S d='1' r='999998'/>"
LONG_ID = f"<Representation id='{4_000_000 * 'a'}'/>"
MANY = range(130_000)
mpd = "<MPD xmlns='urn:mpeg:dash:schema:mpd:2011'><Period><AdaptationSet>{}</AdaptationSet></Period></MPD>".format
text = %s
try:
    hls.read(text) if text.startswith("#") else dash.read(dash.parse(text.encode()))
except ValueError as error:
    assert "memory" not in str(error).lower(), error
"""


@pytest.mark.parametrize("text", [PLAYLIST, MASTER, MPD], ids=["playlist", "master", "mpd"])
def test_damaged_manifests_are_read_or_refused(text):
    random, read = Random(1), 0
    for _ in range(500):
        words = re.split(r"(\w+)", text)
        for _ in range(2):
            words[random.randrange(1, len(words), 2)] = random.choice(WORDS)
        damaged = "".join(words)
        with suppress(ValueError):
            dash.read(dash.parse(damaged.encode()), last=50) if text is MPD else hls.read(
                damaged, random.choice([1, 9])
            )
            read += 1
    assert read > 50


@pytest.mark.slow
@pytest.mark.parametrize("kind", HOSTILE)
def test_a_hostile_manifest_costs_bounded_time_and_memory(kind):
    result = subprocess.run([sys.executable, "-c", UNDER_LIMITS % HOSTILE[kind]], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-300:]
