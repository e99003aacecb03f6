"""Two encoders take one live feed. The primary is killed while stock players watch and a pirate copies."""

import asyncio
import re
from contextlib import ExitStack
from itertools import groupby

import httpx
import m3u8
import pytest

from simulator.rig.edge import Edge
from simulator.rig.origin import Origin
from simulator.rig.process import HOST, free_port, program
from simulator.rig.replica import TRACER
from simulator.video import ffmpeg, footage
from tests.players.site import PLAYBACK, open_viewer, platform
from tests.players.test_browsers import Viewer
from tests.support.browser import chromium
from tests.support.live import eventually
from tests.support.packagers import BARS, SECONDS, read_bars
from tests.support.video import running

PLAYERS = {"alice": ("hls.js", "master.m3u8"), "bob": ("dash.js", "manifest.mpd"), "carol": ("shaka", "master.m3u8")}
FRAMES = 10
# Segments that the pirate copies from the primary, which are too few to convict, and then from the spare. If that
# is not yet enough, the pirate copies further stretches.
BEFORE, AFTER, FURTHER, MOST_STRETCHES = 5, 24, 12, 5


def feed(folder, ports):
    """Real footage under the bar code of packagers.py, which changes with each segment."""
    bar = f"lt(X,12)*mod(floor(N/{FRAMES}/pow(2,X)),2)"
    bars = f"color=s={BARS}x2:r={FRAMES / SECONDS},geq=lum='16+219*{bar}':cb=128:cr=128,scale=320:180:flags=neighbor"
    pictures = f"[0:v]fps={FRAMES / SECONDS},scale=320:180,setsar=1[clip];{bars},setsar=1[bars];"
    pictures += "[clip][bars]blend=all_mode=normal:all_opacity=0.2"
    inputs = "-stream_loop", -1, "-i", footage.clip("bikes.mp4"), "-f", "lavfi", "-i", "sine=r=48000"
    coding = "-preset", "ultrafast", "-crf", 16, "-g", FRAMES, "-c:a", "aac"
    ffmpeg.run(*inputs, "-filter_complex", pictures, "-t", 150, *coding, folder / "feed.mkv")
    outputs = "|".join(f"[f=mpegts:max_delay=0]udp://{HOST}:{port}?pkt_size=1316" for port in ports)
    sending = "-re", "-i", folder / "feed.mkv", "-map", 0, "-c", "copy", "-f", "tee", outputs
    return running([program("ffmpeg"), "-v", "error", *sending], folder, "feed")


def pirated(playlist, first, last, folder):
    """Download these segments as a player would, and encode them again as one video."""
    listed = m3u8.loads(httpx.get(playlist).text, playlist)
    wanted = [each for number, each in enumerate(listed.segments, listed.media_sequence) if first <= number <= last]
    files = []
    for init, segments in groupby(wanted, lambda each: each.init_section.absolute_uri):
        files += ["-i", file := folder / f"taken-{len(files)}.mp4"]
        file.write_bytes(b"".join(httpx.get(each).content for each in (init, *(one.absolute_uri for one in segments))))
    ffmpeg.run(
        *files,
        "-filter_complex",
        f"concat=n={len(files) // 2}",
        "-preset",
        "veryfast",
        "-b:v",
        "500k",
        folder / "copy.ts",
    )
    return folder / "copy.ts"


def states(metrics):
    return dict(
        re.findall(
            r"^tracer_origin_(on_spare|failover_ready)\S* (\d)", httpx.get(f"http://{metrics}").text, re.MULTILINE
        )
    )


def moments_in(video):
    reading = "-i", video, "-vf", f"scale={BARS}:1:flags=area", "-vsync", 0, "-pix_fmt", "gray", "-f", "rawvideo", "-"
    with ffmpeg.running(*reading) as decoder:
        return [read_bars(levels.tolist())[0] for levels in decoder.frames(BARS)]


@pytest.mark.slow
async def test_viewers_play_on_and_the_pirate_is_caught_when_the_primary_is_killed(live, tmp_path):
    await live.create(users=10, max_feeds=1, max_colluders=1, epsilon=1e-3, segment_seconds=SECONDS)
    (tmp_path / "mark.key").write_text("ab" * 32)
    ports, out = {"primary": free_port(), "spare": free_port()}, tmp_path / "origin"

    def encoder(name):
        options = (
            "--out",
            tmp_path / name,
            "--mark-key",
            tmp_path / "mark.key",
            "--ladder",
            "180p:600k",
            "--window-seconds",
            150,
        )
        command = [*TRACER, "encode", live.event, f"udp://{HOST}:{ports[name]}", *options]
        started = stack.enter_context(running(command, tmp_path, name, live.variables("read")))
        started.until(lambda: (tmp_path / name / "b/master.m3u8").exists())
        return started

    async def head(least=0):
        async def reached():
            newest = (await live.api.event(live.event))["head"]
            return newest is not None and newest >= least and [newest]

        return (await eventually(reached, 60))[0]

    async def is_caught_by(copy, segments):
        before = live.total(await live.api.feed(live.event, "tv")) if segments == FURTHER else 0
        watched = await asyncio.to_thread(live.cli, "watch", live.event, "tv", copy, "--origin", out, "--once")
        read = int(re.search(r"Finished: (\d+) segments read", watched.stderr)[1])
        assert read >= segments - 2
        await live.traced(before + read)
        return await live.status("mallory") == "disconnected"

    with ExitStack() as stack:
        stack.enter_context(feed(tmp_path, ports.values()))
        primary = encoder("primary")
        spare = [f"--spare={tmp_path / 'spare' / each}" for each in "ab"]
        spare += ["--metrics", metrics := f"{HOST}:{free_port()}"]
        origin = stack.enter_context(Origin(live.event, tmp_path / "primary", out, live.variables("read"), *spare))
        edge = stack.enter_context(Edge(tmp_path / "edge", out, live.replica))
        encoder("spare")
        await head(8)
        async with platform(live) as site, chromium() as browser:
            viewers = [Viewer(await browser.new_page(), user) for user in PLAYERS]
            for viewer, (player, manifest) in zip(viewers, PLAYERS.values(), strict=True):
                await open_viewer(viewer.page, site, viewer.user, player, f"{edge.url}/TOKEN/{live.event}/{manifest}")
            await asyncio.gather(*(each.until(lambda *_: True) for each in viewers))
            assert states(metrics) == {"on_spare": "0", "failover_ready": "1"}
            primary.process.kill()
            killed = await head()
            await head(killed + AFTER)
            assert states(metrics) == {"on_spare": "1", "failover_ready": "0"}
            token = (await live.api.token(live.event, "mallory", kind="session"))["token"]
            playlist = f"{edge.url}/{token}/{live.event}/media_0.m3u8"
            copy = await asyncio.to_thread(pirated, playlist, killed - BEFORE + 1, killed + AFTER, tmp_path)
            shown = moments_in(copy)
            await asyncio.gather(*(each.until(lambda _, moment, __: moment >= shown[-1]) for each in viewers))
            ends = [await each.page.eval_on_selector("video", PLAYBACK) for each in viewers]
        is_caught, last = await is_caught_by(copy, BEFORE + AFTER), killed + AFTER
        while not is_caught and last < killed + AFTER + MOST_STRETCHES * FURTHER:
            await head(last := last + FURTHER)
            is_caught = await is_caught_by(pirated(playlist, last - FURTHER + 1, last, tmp_path), FURTHER)
    assert is_caught and {await live.status(each) for each in PLAYERS} == {"active"}
    assert "the primary has stopped, so the spare is on air" in origin.log.read_text()
    # No picture is repeated or lost where the encoders meet.
    assert (shown, len(shown)) == (sorted(shown), (BEFORE + AFTER) * FRAMES)
    assert {shown.count(moment) for moment in range(shown[0] + 1, shown[-1])} == {FRAMES}
    for viewer in viewers:
        moments = [moment for _, moment, _ in viewer.seen]
        assert moments == sorted(moments) and moments[0] <= shown[BEFORE * FRAMES] and len(set(moments)) > AFTER / 2
    assert all(end["sound"] and not end["ended"] for end in ends)
