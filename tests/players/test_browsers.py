"""Live streams from stock packagers, through `tracer origin` and `tracer edge`, to stock players on another origin."""

import asyncio
import time
from collections import Counter
from contextlib import nullcontext
from itertools import pairwise

import pytest

from simulator.rig.edge import Cdn, Edge
from simulator.rig.origin import Origin
from tests.players.site import FIRST_WINDOW, PLAYBACK, open_viewer, platform
from tests.support.browser import chromium
from tests.support.live import eventually
from tests.support.origins import write
from tests.support.packagers import SECONDS, live_from_ffmpeg, live_from_shaka, read_bars
from tracer_service import Detection
from tracer_service.protocol.tokens import TokenIssuer

HONEST = {"alice": ("hls.js", "master.m3u8"), "bob": ("dash.js", "live.mpd")}
MOST_SEGMENTS, LONGEST_SKIP = 500, 20
NEXT_KEYS = TokenIssuer("2", 245, b"p" * 32, b"m" * 32, None)


class Viewer:
    def __init__(self, page, user):
        self.page, self.user, self.requests, self.statuses, self.faults = page, user, [], Counter(), []
        self.seen = []
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("response", lambda response: self.statuses.update([response.status] * ("favicon" not in response.url)))
        page.on("pageerror", lambda error: self.faults.append(str(error)))

    async def frames(self):
        """Each decoded picture's height, moment and symbol."""
        new, errors = await self.page.evaluate("window.seen ? [seen.frames.splice(0), seen.errors] : [[], []]")
        assert errors + self.faults == [], (self.user, self.statuses)
        self.seen += [(height, *read_bars(levels)) for height, *levels in new]
        return self.seen

    async def until(self, wanted):
        """The newest frame, once it is as wanted."""

        async def check():
            await asyncio.sleep(0.2)
            return next((frame for frame in (await self.frames())[-1:] if wanted(*frame)), None)

        try:
            return await eventually(check, 60)
        except AssertionError as late:
            late.add_note(f"{self.user}: {self.statuses}, {(await self.frames())[-40:]}")
            late.add_note(str(await self.page.eval_on_selector("video", PLAYBACK)))
            raise

    async def switch_seek_and_outlast_the_first_token(self):
        height, start, _ = await self.until(lambda *_: True)
        await self.until(lambda _, moment, __: moment >= start + 4)
        other = 270 - height
        await self.page.evaluate("height => switchTo(height)", other)
        _, before, _ = await self.until(lambda height, moment, _: height == other and moment >= start + 12)
        await self.page.evaluate("document.querySelector('video').currentTime -= 3")
        await self.until(lambda _, moment, __: moment < before)
        await self.until(lambda _, moment, __: moment >= FIRST_WINDOW + 2)

    async def watch_on(self, moments):
        """Until so many segments have been seen: a busy machine makes a player skip some."""

        async def enough():
            await asyncio.sleep(0.2)
            return len({moment for _, moment, _ in await self.frames()}) >= moments

        await eventually(enough, 60)

    async def outlast_a_reissue(self, live):
        await live.api.reissue(live.event, self.user)
        await eventually(lambda: asyncio.sleep(0, self.statuses[403]))
        head = (await live.api.event(live.event))["head"]
        await self.until(lambda _, moment, __: moment > head + 2)
        assert not await self.page.evaluate("seen.refused")

    async def restream(self, live):
        """Report each segment's pictures as a detector would, until the edge refuses this viewer."""
        reported, deadline = set(), time.monotonic() + 150
        while not await self.page.evaluate("window.seen?.refused"):
            _, moment, _ = await self.until(lambda *_: True)
            assert time.monotonic() < deadline, f"still served at {moment}, after {len(reported)} reports"
            new = {moment: symbol for _, moment, symbol in self.seen if moment not in reported}
            await live.detector.publish("tv", [Detection(*each) for each in new.items()])
            reported |= new.keys()
        return max(reported)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("packager", "shaka_plays", "with_cdn"),
    [(live_from_ffmpeg, ("master.m3u8", "live.mpd"), True), (live_from_shaka, ("live.mpd", "master.m3u8"), False)],
    ids=["ffmpeg, through a CDN and a change of keys", "shaka packager"],
)
async def test_viewers_see_their_patterns_and_only_the_restreamer_is_cut_off(
    live, tmp_path, packager, shaka_plays, with_cdn
):
    await live.create(users=10, max_feeds=1, max_colluders=1, epsilon=1e-4, segment_seconds=SECONDS)
    plays = HONEST | {"carol": ("shaka", shaka_plays[0]), "mallory": ("shaka", shaka_plays[1])}
    patterns = {user: await live.api.pattern(live.event, user, 0, MOST_SEGMENTS) for user in plays}
    cdn, keys = Cdn(tmp_path / "varnish"), {"mac": NEXT_KEYS.mac_key, "pattern": NEXT_KEYS.pattern_key}
    write(tmp_path / "keys", {f"token_{name}_key": key.hex().encode() for name, key in keys.items()})
    options = ["--cdn", cdn.url, "--other-keys", f"2={tmp_path / 'keys'}"] * with_cdn
    with (
        Origin(live.event, tmp_path, tmp_path / "origin", live.variables("read"), "--patience", 10) as origin,
        Edge(tmp_path / "edge", tmp_path / "origin", live.replica, *options) as edge,
        cdn.pulling_from(edge) if with_cdn else nullcontext(),
    ):
        async with platform(live, NEXT_KEYS if with_cdn else None) as site, chromium() as browser:
            *honest, mallory = viewers = [Viewer(await browser.new_page(), user) for user in plays]
            with packager(tmp_path, MOST_SEGMENTS, window=40):

                async def on_air():
                    return ((await live.api.event(live.event))["head"] or 0) >= 8

                await eventually(on_air, 60)
                for viewer in viewers:
                    player, manifest = plays[viewer.user]
                    address = f"{edge.url}/TOKEN/{live.event}/{manifest}"
                    await open_viewer(viewer.page, site, viewer.user, player, address)
                watching = [viewer.switch_seek_and_outlast_the_first_token() for viewer in honest]
                cut_off_at, *_ = await asyncio.gather(mallory.restream(live), *watching)
                await asyncio.sleep(1)
                asked = len(mallory.requests)
                for viewer in honest:
                    _, now, _ = await viewer.until(lambda *_: True)
                    await viewer.until(lambda _, moment, __, now=now: moment >= max(now + 2, cut_off_at + 12))
                    await viewer.watch_on(40)
                statuses = {viewer.user: set(viewer.statuses) for viewer in honest}
                await asyncio.gather(*(viewer.outlast_a_reissue(live) for viewer in honest))
                frames = {viewer.user: await viewer.frames() for viewer in viewers}

    assert [each["user"] for each in await live.api.accusations(live.event)] == ["mallory"]
    assert mallory.statuses[403] > 0 and len(mallory.requests) == asked
    for viewer in viewers:
        assert [frame for frame in frames[viewer.user] if frame[2] != patterns[viewer.user][frame[1]]] == []
        assert all(url.startswith((site, edge.url, cdn.url, "blob:", "data:")) for url in viewer.requests)
    for viewer in honest:
        assert statuses[viewer.user] - {302} == {200}, viewer.user
        assert any(url.startswith(cdn.url) for url in viewer.requests) == with_cdn
        moments = sorted({moment for _, moment, _ in frames[viewer.user]})
        assert max(later - earlier for earlier, later in pairwise(moments)) <= LONGEST_SKIP, (viewer.user, moments)
    assert "warning" not in origin.log.read_text()
