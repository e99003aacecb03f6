"""`tracer origin` in real time, behind real packagers."""

import asyncio
import re

import pytest

from simulator.rig.edge import Edge
from simulator.rig.origin import Origin
from tests.support.live import eventually
from tests.support.packagers import SECONDS, live_from_ffmpeg
from tracer_service.media.manifests import dash

pytestmark = pytest.mark.slow


async def test_a_live_stream_stays_traceable_when_the_origin_and_then_the_packager_are_killed(live, tmp_path):
    await live.create(segment_seconds=SECONDS)
    out = tmp_path / "origin"

    async def head_passes(segment):
        async def check():
            head = (await live.api.event(live.event))["head"] or 0
            return head > segment and head

        return await eventually(check, 60)

    with (
        Origin(live.event, tmp_path, out, live.variables("read"), "--patience", 10) as origin,
        Edge(tmp_path / "edge", out, live.replica) as edge,
    ):
        with live_from_ffmpeg(tmp_path, 400, window=100):
            head = await head_passes(3)
            second = live.cli("origin", live.event, tmp_path / "a", tmp_path / "b", "--out", out)
            assert (second.returncode, "another `tracer origin`" in second.stderr) == (1, True)
            origin.kill()
            origin.start()
            head = await head_passes(head + 8)
        with live_from_ffmpeg(tmp_path, 400, window=100):
            await head_passes(head + 4)
            checks = [
                asyncio.to_thread(live.cli, "check-stream", live.event, f"{edge.url}/{live.event}/{manifest}")
                for manifest in ("master.m3u8", "live.mpd")
            ]
            for result in await asyncio.gather(*checks):
                assert (result.returncode, result.stdout.count("differ exactly"), "warning" in result.stderr) == (
                    0,
                    2,
                    False,
                ), result.stderr
    [(_, resumed_at)] = [re.findall(r"Following the packager from segment (\d+)", origin.log.read_text())]
    assert int(resumed_at) > head
    mpd = dash.parse((out / live.event / "live.mpd").read_bytes())
    first, second = mpd.findall(f"{dash.NAMESPACE}Period")
    assert dash.seconds_in(second.get("start")) >= int(resumed_at) * SECONDS > dash.seconds_in(first.get("start"))
    assert [each.first_segment for each in dash.read(mpd) if each.video] == [int(resumed_at)] * 2


async def test_a_standby_that_starts_late_takes_over_with_the_same_numbers(live, packager, tmp_path):
    await live.create(segment_seconds=1)

    async def reach(count, head):
        async def check():
            return (await live.api.event(live.event))["head"] == head

        packager.reach(count, start=700)
        await eventually(check, 60)

    def origin(name):
        folders = tmp_path / "a", tmp_path / "b"
        return Origin(
            live.event,
            tmp_path / name,
            tmp_path / name / "out",
            live.variables("read"),
            "--patience",
            60,
            source=folders,
        )

    with origin("first") as first:
        for count in range(702, 711, 2):
            await reach(count, count - 701)
        with origin("second"):
            await reach(711, 10)
            first.kill()
            await reach(712, 11)
    assert "SEQUENCE:8\n" in (tmp_path / "second/out" / live.event / "live.m3u8").read_text()
