"""Players with their default latency settings play `tracer encode`'s live stream, and ask only the edge the time."""

import asyncio
from contextlib import nullcontext, suppress

import pytest

from simulator.rig.edge import Cdn, Edge
from simulator.rig.origin import Origin
from simulator.rig.process import Process
from simulator.rig.replica import TRACER
from simulator.video import ffmpeg
from tests.players.site import PLAYBACK, open_viewer, platform
from tests.support.browser import chromium
from tests.support.live import eventually

# Each viewer's player and manifest, and the edge's answer to a request for the time. Shaka Player does not ask, because
# it takes the live edge from the timeline. An edge from before the route answers 401.
VIEWERS = [
    ("hls.js", "master.m3u8", None),
    ("dash.js", "manifest.mpd", 200),
    ("dash.js", "manifest.mpd", 401),
    ("shaka", "master.m3u8", None),
    ("shaka", "manifest.mpd", None),
]
WATCHED_SECONDS, HEAD_START_SECONDS = 15, 10
# More players at once than this can starve the browser on a small machine, which looks like a stall.
AT_ONCE = 2
# A player starts with one segment in its buffer. Another page that loads at that moment would starve it too.
SECONDS_ALONE = 2


class Encoder(Process):
    def answers(self):
        return True


async def played_seconds(page):
    """A seek before the first frame also counts as played, so count from where playback began."""
    state, began = await page.eval_on_selector("video", PLAYBACK), await page.evaluate("window.seen?.began")
    return 0 if began is None else sum(max(end - max(start, began), 0) for start, end in state["played"])


async def watch(page, site, player, address, time_status, starting):
    """Returns what went wrong, by kind, and the statuses of the player's requests for the time."""
    times = []

    async def play_for(seconds):
        async def has_played():
            await asyncio.sleep(0.5)
            return await page.evaluate("window.seen?.errors.length") or await played_seconds(page) >= seconds

        with suppress(AssertionError):
            await eventually(has_played, seconds + WATCHED_SECONDS)

    # Showing the frames and reading their bar codes are not needed here, and take much of a small machine's time.
    await page.add_init_script("HTMLVideoElement.prototype.requestVideoFrameCallback = () => {}")
    if time_status == 401:
        await page.route("**/time/", lambda route: route.fulfill(status=401))
    page.on("response", lambda response: times.extend([response.status] * response.url.endswith("/time/")))
    async with starting:
        await open_viewer(page, site, "alice", player, address)
        await page.wait_for_selector("video")
        await page.add_style_tag(content="video { visibility: hidden }")
        await play_for(SECONDS_ALONE)
    await play_for(WATCHED_SECONDS)
    state = await page.eval_on_selector("video", PLAYBACK)
    errors, stalls = await page.evaluate("[seen.errors, seen.stalls]")
    faults = {"errors": errors, "stalls": stalls, "silent": not state["sound"]}
    faults["stopped"] = await played_seconds(page) < WATCHED_SECONDS and state
    return {kind: found for kind, found in faults.items() if found}, times


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seconds", "with_cdn"),
    [(0.5, True), (2, False)],
    ids=["0.5 s, token in the query, through a CDN", "2 s, token in the path"],
)
async def test_players_neither_stall_nor_leave_loopback(live, tmp_path, seconds, with_cdn):
    await live.create(users=10, max_feeds=1, max_colluders=1, segment_seconds=seconds)
    source, out, cdn = tmp_path / "in.mkv", tmp_path / "origin", Cdn(tmp_path / "varnish")
    inputs = "-f", "lavfi", "-i", "testsrc2=size=214x120:rate=16", "-f", "lavfi", "-i", "sine"
    ffmpeg.run(*inputs, "-t", 150, "-preset", "ultrafast", ffmpeg.local(source))
    encode = [*TRACER, "encode", live.event, source, "--out", tmp_path, "--ladder", "120p"]

    async def is_on_air():
        return ((await live.api.event(live.event))["head"] or 0) * seconds >= HEAD_START_SECONDS

    with (
        Origin(live.event, tmp_path, out, live.variables("read")) as origin,
        Edge(tmp_path / "edge", out, live.replica, *["--cdn", cdn.url] * with_cdn) as edge,
        cdn.pulling_from(edge) if with_cdn else nullcontext(),
        Encoder(encode, tmp_path / "encoder", 0, live.variables("read")),
    ):
        async with platform(live) as site, chromium() as browser:
            link = f"{edge.url}/{live.event}/{{}}?wmt=TOKEN" if with_cdn else f"{edge.url}/TOKEN/{live.event}/{{}}"
            turns, starting = asyncio.Semaphore(AT_ONCE), asyncio.Lock()

            async def take_turn(player, file, time_status):
                async with turns, await browser.new_page(viewport={"width": 80, "height": 45}) as page:
                    return await watch(page, site, player, link.format(file), time_status, starting)

            await eventually(is_on_air, 60)
            results = await asyncio.gather(*(take_turn(*viewer) for viewer in VIEWERS))
    faults = {plays: found for plays, (found, _) in zip(VIEWERS, results, strict=True) if found}
    assert not faults, "\n".join([*map(str, faults.items()), origin.log.read_text()])
    assert [set(times) for _, times in results] == [{status} - {None} for _, _, status in VIEWERS]
