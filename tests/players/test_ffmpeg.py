"""ffmpeg as a stock player, with nothing but a link."""

import pytest

from simulator.rig.edge import Cdn, Edge
from tests.support.origins import write
from tests.support.packagers import DASH, HLS, SECONDS, package, watch

SEGMENTS = 24
PACKAGINGS = {
    "live.m3u8": f"{HLS} -hls_list_size 0 -hls_key_info_file ../key-info",
    "live.mpd": DASH,
}


@pytest.mark.slow
@pytest.mark.parametrize("manifest", PACKAGINGS)
async def test_it_sees_its_pattern_with_or_without_a_cdn_wherever_the_token_is(live, tmp_path, manifest):
    await live.create(segment_seconds=SECONDS)
    write(tmp_path, {"key-info": b"video.key\nvideo.key\n", "a/video.key": bytes(16), "b/video.key": bytes(16)})
    package(tmp_path, f"-map [low] ENCODE {PACKAGINGS[manifest]} {manifest}", SEGMENTS)
    origin, cdn = tmp_path / "origin", Cdn(tmp_path / "varnish")
    assert live.cli("origin", live.event, tmp_path / "a", tmp_path / "b", "--out", origin, "--once").returncode == 0
    expected = set(enumerate(await live.api.pattern(live.event, "alice", 0, SEGMENTS)))
    window, session = [
        (await live.api.token(live.event, "alice", kind=kind))["token"] for kind in ("window", "session")
    ]
    with (
        Edge(tmp_path / "direct", origin, live.replica) as direct,
        Edge(tmp_path / "edge", origin, live.replica, "--cdn", cdn.url) as edge,
        cdn.pulling_from(edge),
    ):
        for link in (
            f"{direct.url}/{live.event}/{manifest}?wmt={session}",
            f"{edge.url}/{live.event}/{manifest}?wmt={session}",
            f"{edge.url}/{window}/{live.event}/{manifest}",
        ):
            assert set(watch(link)) == expected
