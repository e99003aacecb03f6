"""A player with renewal.js keeps playing after its user's tokens are reissued."""

import asyncio
import re

import httpx
import pytest

from simulator.rig.edge import Edge
from tests.players.site import PLAYBACK, open_viewer, platform
from tests.support.browser import chromium
from tests.support.live import eventually
from tests.support.packagers import DASH, SECONDS, package

SEGMENTS = 8
# Long enough for hls.js to use up its retries, which it does in 3 seconds.
BACK_END_SECONDS = 4
PLAYLIST, SEGMENT = re.compile(r"/media_0\.m3u8"), re.compile(r"-00005\.m4s")
# Each user's player, manifest, and the request that is the first to be refused.
VIEWERS = {
    "alice": ("hls.js", "master.m3u8", PLAYLIST),
    "bob": ("hls.js", "master.m3u8", SEGMENT),
    "carol": ("dash.js", "live.mpd", SEGMENT),
    "mallory": ("shaka", "live.mpd", SEGMENT),
}


async def play(live, page, site, edge, user):
    """Returns the player's fatal errors, whether it was told to stop, and the number of 403s that it got."""
    player, manifest, first_refused = VIEWERS[user]
    statuses = []

    async def answer_slowly(route):
        await asyncio.sleep(BACK_END_SECONDS)
        await route.continue_()

    async def reissue_first(route):
        await page.route(re.compile("/token/"), answer_slowly)
        await live.api.reissue(live.event, user)
        async with httpx.AsyncClient() as http:

            async def is_refused():
                return (await http.get(route.request.url)).status_code == 403

            await eventually(is_refused)
        await route.continue_()

    async def has_stopped():
        await asyncio.sleep(0.1)
        return await page.evaluate("window.seen && (seen.ended || seen.refused || seen.errors.length)")

    page.on("response", lambda response: statuses.append(response.status))
    await page.route(first_refused, reissue_first, times=1)
    await open_viewer(page, site, user, player, f"{edge.url}/TOKEN/{live.event}/{manifest}")
    try:
        await eventually(has_stopped)
    except AssertionError as stalled:
        stalled.add_note(f"{VIEWERS[user]}: {statuses}, {await page.eval_on_selector('video', PLAYBACK)}")
        raise
    return *await page.evaluate("[seen.errors, seen.refused]"), statuses.count(403)


@pytest.mark.slow
async def test_players_play_to_the_end_although_the_back_end_is_slow(live, tmp_path):
    await live.create(segment_seconds=SECONDS)
    package(tmp_path, f"-map [low] ENCODE {DASH} -hls_playlist 1 live.mpd", SEGMENTS)
    origin = tmp_path / "origin"
    assert live.cli("origin", live.event, tmp_path / "a", tmp_path / "b", "--out", origin, "--once").returncode == 0
    with Edge(tmp_path / "edge", origin, live.replica) as edge:
        async with platform(live) as site, chromium() as browser:
            ends = await asyncio.gather(*[play(live, await browser.new_page(), site, edge, user) for user in VIEWERS])
    for user, (errors, was_stopped, refusals) in zip(VIEWERS, ends, strict=True):
        assert (errors, was_stopped) == ([], False) and refusals > 0, VIEWERS[user]
