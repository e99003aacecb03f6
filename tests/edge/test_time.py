"""The edge tells DASH players the time."""

import time
from datetime import datetime

import httpx
import pytest

from simulator.rig.edge import Edge


def assert_tells_the_time(url):
    before = time.time()
    reply = httpx.get(url).raise_for_status()
    # nginx reads the clock only once for each turn of its event loop.
    assert before - 0.1 <= datetime.fromisoformat(reply.text).timestamp() <= time.time()
    assert (reply.headers["Cache-Control"], reply.headers["Access-Control-Allow-Origin"]) == ("private, no-store", "*")


async def test_the_time_needs_no_valid_token_and_is_never_cached(viewer, edge):
    for token in (f"/{viewer.token}", f"/{viewer.token[:-8]}AAAAAAAA", ""):
        assert_tells_the_time(f"{edge.url}{token}/{viewer.live.event}/dash/time/")
    assert (await viewer.get("daytime/")).status_code == 401


@pytest.mark.slow
async def test_the_reply_cache_does_not_keep_the_time(live, tmp_path):
    await live.create()
    token = (await live.api.token(live.event, "alice"))["token"]
    (tmp_path / "origin" / live.event).mkdir(parents=True)
    (tmp_path / "origin" / live.event / "live.mpd").write_text("<MPD/>")
    with Edge(tmp_path / "edge", tmp_path / "origin", live.replica, "--cdn", "http://127.0.0.1:1") as edge:
        for _ in range(10):
            httpx.get(f"{edge.url}/{token}/{live.event}/live.mpd").raise_for_status()
            assert_tells_the_time(f"{edge.url}/{token}/{live.event}/time/")
