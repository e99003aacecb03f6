"""A file goes through `tracer encode`, `tracer origin` and `tracer edge`, and stock players play it to the end."""

import asyncio
import re
from contextlib import nullcontext

import pytest

from simulator.rig.edge import Cdn, Edge
from simulator.video import ffmpeg
from tests.players.site import PLAYBACK, open_viewer, platform
from tests.support.browser import chromium
from tests.support.live import eventually

PLAYERS = [("hls.js", "master.m3u8"), ("dash.js", "manifest.mpd"), ("shaka", "master.m3u8"), ("shaka", "manifest.mpd")]
SECONDS, LOW, HIGH = 6, 90, 120
# Shaka Player reads the first, third and last segments before it starts this stream in HLS, so those cannot be held.
HELD_SEGMENT = re.compile(r"/chunk-stream1-00004\.m4s")


async def play_and_switch(page, site, player, address):
    """Returns the video element's state at the end."""
    switched, faults, replies = asyncio.Event(), [], []

    async def hold(route):
        await switched.wait()
        await route.continue_()

    async def until(wanted):
        async def check():
            await asyncio.sleep(0.1)
            errors = faults + await page.evaluate("window.seen?.errors ?? []")
            assert not errors, errors
            return await page.evaluate(f"Boolean({wanted})")

        await eventually(check, 60)

    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("response", lambda response: replies.append(f"{response.status} {response.url.rpartition('/')[2]:.40}"))
    # A player would otherwise buffer the whole of so short a stream before it is told to switch.
    await page.route(HELD_SEGMENT, hold)
    await open_viewer(page, site, "alice", player, address)
    try:
        await until(f"window.switchTo && document.querySelector('video').videoHeight === {LOW}")
        await page.evaluate("height => switchTo(height)", HIGH)
        switched.set()
        await until("seen.ended")
    except AssertionError as failure:
        failure.add_note(
            f"{player}, {address.rpartition('/')[2]:.40}: {await page.eval_on_selector('video', PLAYBACK)}"
        )
        failure.add_note(f"Replies: {', '.join(replies)}")
        raise
    return await page.eval_on_selector("video", PLAYBACK)


@pytest.mark.slow
@pytest.mark.parametrize("with_cdn", [False, True], ids=["token in the path", "token in the query, through a CDN"])
async def test_players_play_an_encoded_file_to_the_end_with_sound_and_a_change_of_rendition(live, tmp_path, with_cdn):
    await live.create(users=10, max_feeds=1, max_colluders=1, segment_seconds=1)
    source, origin = tmp_path / "in.mkv", tmp_path / "origin"
    inputs = "-f", "lavfi", "-i", "testsrc2=size=214x120", "-f", "lavfi", "-i", "sine"
    ffmpeg.run(*inputs, "-t", SECONDS, "-preset", "ultrafast", ffmpeg.local(source))
    for command in (
        ("encode", live.event, source, "--out", tmp_path, "--ladder", f"{HIGH}p,{LOW}p"),
        ("origin", live.event, tmp_path / "a", tmp_path / "b", "--out", origin),
    ):
        result = live.cli(*command, "--once")
        assert result.returncode == 0 and "warning" not in result.stderr, result.stderr
    cdn = Cdn(tmp_path / "varnish")
    with (
        Edge(tmp_path / "edge", origin, live.replica, *["--cdn", cdn.url] * with_cdn) as edge,
        cdn.pulling_from(edge) if with_cdn else nullcontext(),
    ):
        async with platform(live) as site, chromium() as browser:
            link = f"{edge.url}/{live.event}/{{}}?wmt=TOKEN" if with_cdn else f"{edge.url}/TOKEN/{live.event}/{{}}"
            ends = await asyncio.gather(
                *[play_and_switch(await browser.new_page(), site, name, link.format(file)) for name, file in PLAYERS]
            )
    for plays, end in zip(PLAYERS, ends, strict=True):
        assert end["height"] == HIGH and end["sound"] > 0 and abs(end["played"][-1][1] - SECONDS) < 0.25, (plays, end)
