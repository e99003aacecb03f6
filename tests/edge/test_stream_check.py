import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import cbor2
import httpx
import pytest

from simulator.rig.edge import Cdn, Edge
from simulator.rig.process import HOST
from tests.support.origins import A, B, OriginServer, add_segments, pace_info, segment_name, write

FIRST, COUNT = 900_005_988, 64
SEGMENTS = range(FIRST, FIRST + COUNT)


@pytest.fixture(scope="module")
def edge(service, tmp_path_factory):
    directory = tmp_path_factory.mktemp("edge")
    with Edge(directory / "nginx", directory, service[0]) as running:
        running.origin = directory
        yield running


def playlist(lines):
    return "\n".join(["#EXTM3U", f"#EXT-X-MEDIA-SEQUENCE:{FIRST}", *lines, "#EXT-X-ENDLIST", ""]).encode()


@pytest.fixture
async def folder(live, edge):
    """A stream from somebody else's origin."""
    await live.create()
    await live.move_head(SEGMENTS[-1])
    folder = edge.origin / live.event
    add_segments(folder / "hd", SEGMENTS)
    master = b'#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1,CODECS="avc1.42"\nhd/live.m3u8\n'
    master += b'#EXT-X-STREAM-INF:BANDWIDTH=1,CODECS="mp4a.40.2"\nsound.m3u8\n'
    write(
        folder, {"master.m3u8": master, "hd/live.m3u8": playlist(f"#EXTINF:2,\n{segment_name(at)}" for at in SEGMENTS)}
    )
    return folder


def check(live, address, *options):
    result = live.cli("check-stream", live.event, address, "--json", *options)
    return result, result.stdout and json.loads(result.stdout)["renditions"][0]


@pytest.mark.parametrize(
    ("address", "options"),
    [
        ("/EVENT/master.m3u8", []),
        ("/wmt:{token}/EVENT/hd/live.m3u8", ["--kind", "session", "--user", "alice", "--user", "bob"]),
        ("/EVENT/master.m3u8?wmt={token}", []),
        ("/EVENT/master.m3u8", ["--header", "Authorization"]),
    ],
)
async def test_a_sound_stream_passes_wherever_its_token_goes(live, edge, folder, address, options):
    result, verdict = check(live, edge.url + address.replace("EVENT", live.event), *options)
    assert (result.returncode, verdict["result"]) == (0, "traceable"), result.stderr
    assert "warning" not in result.stderr


@pytest.mark.slow
async def test_a_stream_through_a_cdn_passes_and_its_faults_are_told_apart(live, edge, folder, tmp_path):
    cdn = Cdn(tmp_path / "varnish")
    with Edge(tmp_path / "edge", edge.origin, live.replica, "--cdn", cdn.url) as chooser, cdn.pulling_from(chooser):
        master = f"{chooser.url}/{live.event}/master.m3u8"
        for options in ([master], [f"{master}?wmt={{token}}", "--kind", "session"], [master, "--header", "WM-Token"]):
            result, verdict = check(live, *options)
            assert (result.returncode, verdict["result"]) == (0, "traceable"), result.stderr
        token = (await live.api.token(live.event, "alice"))["token"]
        write(tmp_path, {"shared/live.m3u8": httpx.get(f"{chooser.url}/{token}/{live.event}/hd/live.m3u8").content})
        with OriginServer(tmp_path / "shared") as server:
            assert check(live, f"{server.url}/live.m3u8?t={{token}}")[1]["result"] == "cached"
        add_segments(folder / "sd", SEGMENTS)
        write(folder / "sd", {f"b/{segment_name(at)}": A for at in SEGMENTS})
        write(folder, {"sd/live.m3u8": (folder / "hd/live.m3u8").read_bytes()})
        assert check(live, f"{chooser.url}/{live.event}/sd/live.m3u8")[1]["result"] == "unmarked"


async def test_variants_of_two_sizes_get_a_warning(live, edge, folder):
    write(folder, {f"hd/b/{segment_name(at)}": B + B for at in SEGMENTS})
    result, _ = check(live, f"{edge.url}/{live.event}/master.m3u8")
    assert (result.returncode, "size reveals its variant" in result.stderr) == (0, True)


async def test_byte_ranges_and_dash_by_time_are_followed(live, edge, folder):
    entries = [{4: 100 * at, 6: segment % 32_768} for at, segment in enumerate(SEGMENTS)]
    sidecar = cbor2.dumps({1: 1, 3: 100 * COUNT, 2: entries})
    write(folder, {"a/all.ts": b"A" * 100 * COUNT, "b/all.ts": b"B" * 100 * COUNT, "WMPaceInfo/all.ts": sidecar})
    write(folder, {"ranges.m3u8": playlist(["#EXTINF:2,\n#EXT-X-BYTERANGE:100\nall.ts"] * COUNT)})
    add_segments(folder, SEGMENTS, lambda at: f"{(at - FIRST) * 20}.m4s")
    mpd = f"""<MPD xmlns="urn:mpeg:dash:schema:mpd:2011"><Period><AdaptationSet mimeType="video/mp4">
        <SegmentTemplate timescale="10" media="$Time$.m4s"><SegmentTimeline><S d="20" r="{COUNT - 1}"/>
        </SegmentTimeline></SegmentTemplate><Representation id="hd"/></AdaptationSet></Period></MPD>"""
    write(folder, {"live.mpd": mpd.encode()})
    for manifest in ("ranges.m3u8", "live.mpd"):
        result, verdict = check(live, f"{edge.url}/{live.event}/{manifest}")
        assert (result.returncode, verdict["result"]) == (0, "traceable"), result.stderr


@pytest.mark.parametrize("shift", [1, -37])
async def test_a_shifted_stream_is_named_with_its_shift(live, edge, folder, shift):
    write(folder, {f"hd/WMPaceInfo/{segment_name(at)}": pace_info((at + shift) % 32_768) for at in SEGMENTS})
    result, verdict = check(live, f"{edge.url}/{live.event}/master.m3u8")
    assert (result.returncode, verdict["shift"], f"shifted by {shift:+} segments" in result.stderr) == (1, shift, True)


@pytest.mark.parametrize(("name", "content", "every"), [("WMPaceInfo", pace_info(-1), 1), ("b", A, 1), ("a", B, 2)])
async def test_an_unmarked_stream_is_named(live, edge, folder, name, content, every):
    write(folder, {f"hd/{name}/{segment_name(at)}": content for at in SEGMENTS[::every]})
    result, verdict = check(live, f"{edge.url}/{live.event}/master.m3u8")
    assert (result.returncode, verdict["result"], "unmarked" in result.stderr) == (1, "unmarked", True)


async def test_a_plain_web_server_is_unmarked(live, folder):
    write(folder, {f"hd/{segment_name(at)}": A for at in SEGMENTS})
    with OriginServer(folder) as server:
        assert check(live, f"{server.url}/master.m3u8?t={{token}}")[1]["result"] == "unmarked"


@pytest.mark.parametrize("keys_on_the_query", [True, False])
async def test_a_cache_that_ignores_the_token_is_named(live, edge, folder, keys_on_the_query):
    cache = {}

    class Cdn(BaseHTTPRequestHandler):
        def do_GET(self):
            key = self.path.split("/", 2)[2]
            key = key if keys_on_the_query else key.partition("?")[0]
            reply = cache.get(key) or httpx.get(edge.url + self.path)
            cache[key] = reply if reply.is_success else None
            self.send_response(reply.status_code)
            self.end_headers()
            self.wfile.write(reply.content)

    with ThreadingHTTPServer((HOST, 0), Cdn) as cdn:
        threading.Thread(target=cdn.serve_forever, daemon=True).start()
        result, verdict = check(live, f"http://{HOST}:{cdn.server_port}/{live.event}/master.m3u8")
        cdn.shutdown()
    assert (result.returncode, verdict["result"], "cached across viewers" in result.stderr) == (1, "cached", True)


async def test_a_refusal_is_explained_without_the_token(live, edge, folder):
    await live.move_head(5)
    token = (await live.api.token(live.event, "alice"))["token"]
    result, _ = check(live, f"{edge.url}/{token}/{live.event}/master.m3u8", "--offset", "0")
    assert (result.returncode, "401, as when the token is refused, or does not cover it" in result.stderr) == (1, True)
    assert token[:40] not in result.stderr
