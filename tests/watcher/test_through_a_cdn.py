import json

import pytest

from simulator.rig.edge import Cdn, Edge
from tests.support.live import run_tracer
from tests.support.video import assert_read
from tests.watcher.test_publishing import published
from tracer_service import Detection


@pytest.mark.slow
@pytest.mark.parametrize("manifest", ["master.m3u8", "manifest.mpd"])
async def test_a_subscribers_link_is_read_exactly_through_a_cdn(manifest, live, match, tmp_path):
    origin, cdn = tmp_path / "origin", Cdn(tmp_path / "varnish")
    await published(live, match, origin)
    token = (await live.api.token(live.event, "mallory", kind="session"))["token"]
    with Edge(tmp_path / "edge", origin, live.replica, "--cdn", cdn.url) as edge, cdn.pulling_from(edge):
        link = f"{edge.url}/{token}/{live.event}/{manifest}"
        result = run_tracer("watch", live.event, "tv", link, "--origin", origin, "--dry-run")
        pulled, _ = cdn.body_bytes()
    detections = [Detection(**json.loads(line)) for line in result.stdout.splitlines()]
    pattern = await live.api.pattern(live.event, "mallory", 0, 15)
    assert_read(detections, dict(enumerate(pattern)), missing=0)
    assert pulled and "Reading a relay" in result.stderr
