"""What the origin does as a live stream goes on, stumbles and restarts."""

import asyncio
import json
import re
import shutil
import time
from pathlib import Path

import cbor2
import m3u8
import pytest

from simulator.rig.edge import Edge
from simulator.rig.origin import Origin
from tests.support.live import eventually
from tests.support.packagers import HLS, SECONDS, live_from_ffmpeg, package
from tracer_service.delivery.manifests import dash, originals
from tracer_service.delivery.origin import state
from tracer_service.delivery.origin.follower import Follower, Head
from tracer_service.delivery.origin.output import OutputFolder

PATIENCE = 0.3
FIXTURE = Path(__file__).parents[2] / "fixtures/origin-1.json"


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Two lives of a packager, with the same names and other pictures."""
    directory = tmp_path_factory.mktemp("recorded")
    for life in (0, 1):
        package(directory / str(life), f"-map [low] ENCODE {HLS} live.m3u8", 30, first_moment=100 * life)
    return directory


class Stream:
    def __init__(self, recorded, directory):
        self.recorded, self.directory, self.out, self.said = recorded, directory, directory / "out", []
        self.start_origin()

    def start_origin(self, lowest=0, created="now", **options):
        resumed, output = state.resumed(state.load(self.out), created, SECONDS, lowest), OutputFolder(self.out)
        output.clear_all_but(resumed)
        self.follower = Follower(
            self.directory / "a", self.directory / "b", output, resumed, PATIENCE, self.said.append, **options
        )

    def package(self, count, variants="ab", life=0, window=4, ended=False):
        for variant in variants:
            (folder := self.directory / variant).mkdir(exist_ok=True)
            listed = range(max(count - window, 0), count)
            for at in listed:
                shutil.copy(self.recorded / f"{life}/{variant}/live{at}.ts", folder)
            lines = ["#EXTM3U", f"#EXT-X-MEDIA-SEQUENCE:{listed[0]}", *(f"#EXTINF:0.5,\nlive{at}.ts" for at in listed)]
            (folder / "live.m3u8").write_text("\n".join([*lines, *["#EXT-X-ENDLIST"] * ended, ""]))
        self.follower.look()

    def wait(self, seconds=PATIENCE):
        time.sleep(seconds + 0.6)
        self.follower.look()
        time.sleep(PATIENCE)
        self.follower.look()

    @property
    def playlist(self):
        return m3u8.loads((self.out / "live.m3u8").read_text())

    def listed(self):
        """Each segment's number, as the sidecar has it (None if unmarked), and the moment that it shows."""
        files = [segment.uri for segment in self.playlist.segments]
        numbers = [cbor2.loads((self.out / "WMPaceInfo" / name).read_bytes()).get(-70_000) for name in files]
        return list(zip(numbers, map(self.moment, files), strict=True))

    def moment(self, name):
        content = (self.out / "a" / name).read_bytes()
        [source] = [each for each in self.recorded.rglob("*.ts") if content.startswith(each.read_bytes())]
        return 100 * int(source.parts[-3]) + int(source.stem.removeprefix("live"))


@pytest.fixture
def stream(recorded, tmp_path):
    return Stream(recorded, tmp_path)


def test_a_segment_is_named_only_once_both_variants_have_it(stream):
    stream.package(2)
    stream.package(3, "a")
    assert stream.listed() == [(0, 0), (1, 1)]
    stream.package(3, "b")
    assert (stream.listed()[-1], stream.follower.head) == ((2, 2), Head(2, False))


@pytest.mark.parametrize(("left", "lost"), ["aB", "bA"])
def test_the_stream_goes_on_unmarked_while_a_variant_is_lost(stream, left, lost):
    stream.package(1)
    stream.package(3, left)
    stream.wait()
    assert stream.follower.head == Head(2, True)
    stream.package(4)
    assert stream.listed() == [(0, 0), (None, 1), (None, 2), (3, 3)]
    assert stream.said[1:] == [
        f"warning: live.m3u8, from segment 1: unmarked, and so untraceable: variant {lost} is missing",
        "live.m3u8 is marked again from segment 3.",
    ]


def test_the_window_slides_expired_files_go_and_the_end_is_passed_on(stream):
    stream.start_origin(keep_seconds=0)
    for count in range(1, 21):
        stream.package(count, ended=count == 20)
    assert (stream.playlist.media_sequence, len(stream.playlist.segments), stream.playlist.is_endlist) == (16, 4, True)
    for part in ("a", "b", "WMPaceInfo"):
        assert {each.name for each in (stream.out / part).iterdir()} == {f"live{at}.ts" for at in range(12, 20)}


def test_video_stays_for_the_watcher_past_the_window_and_through_a_restart(stream):
    for count in range(1, 26):
        if count in (1, 15):
            stream.start_origin(keep_seconds=16 * SECONDS)
        stream.package(count)
    [kept] = originals.read((stream.out / originals.FILE).read_bytes()).renditions.values()
    assert [(each.number, each.path) for each in kept] == [(at, f"live{at}.ts") for at in range(9, 25)]
    assert len(stream.playlist.segments) == 4
    for part in ("a", "b"):
        assert {each.name for each in (stream.out / part).iterdir()} == {each.path for each in kept}


def test_the_list_of_originals_keeps_its_format(stream):
    stream.package(2)
    pinned = FIXTURE.with_name("originals-1.json").read_bytes().strip()
    assert (stream.out / originals.FILE).read_bytes() == pinned == originals.read(pinned).encoded()
    with pytest.raises(ValueError, match="has version 2, but this tracer reads up to 1"):
        originals.read(pinned.replace(b'"version":1', b'"version":2'))


@pytest.mark.parametrize(("count", "listed"), [(5, [1, 2, 3, 4]), (12, [8, 9, 10, 11])])
def test_a_restarted_origin_keeps_each_moments_number(stream, count, listed):
    stream.package(3)
    stream.start_origin(lowest=3)
    stream.package(count)
    assert stream.listed() == [(at, at) for at in listed]
    assert stream.playlist.media_sequence == listed[0]


@pytest.mark.parametrize("origin_was_away", [False, True])
@pytest.mark.parametrize("count", [1, 4])
def test_a_restarted_packager_gets_new_numbers_and_new_names(stream, count, origin_was_away):
    stream.package(3)
    before = (stream.out / "a/live0.ts").read_bytes()
    if origin_was_away:
        stream.start_origin()
    stream.package(count, "a", life=1)
    stream.package(count, "b", life=1)
    assert stream.listed() == [(0, 0), (1, 1), (2, 2), *((3 + at, 100 + at) for at in range(count))]
    assert [each.discontinuity for each in stream.playlist.segments][2:4] == [False, True]
    assert (stream.out / "a/live0.ts").read_bytes() == before


def test_a_variant_that_restarts_alone_is_never_paired_with_the_other(stream):
    stream.package(3, window=30)
    for count in range(1, 7):
        stream.package(count, "b", life=1, window=30)
    for count in range(4, 7):
        stream.package(count, "a", window=30)
        time.sleep(PATIENCE)
    stream.follower.look()
    assert stream.listed() == [(0, 0), (1, 1), (2, 2), (None, 3), (None, 4), (None, 5)]


def test_with_its_folder_lost_it_goes_on_from_the_head_and_a_namesake_starts_again(stream):
    stream.package(2)
    shutil.rmtree(stream.out)
    stream.start_origin(lowest=900_000_000)
    stream.package(2, life=1)
    assert stream.listed() == [(900_000_000, 100), (900_000_001, 101)]
    stream.start_origin(created="later")
    stream.package(1)
    assert (stream.listed(), [each.name for each in (stream.out / "b").iterdir()]) == ([(0, 0)], ["r2-live0.ts"])


def test_version_1_of_the_state_opens_and_a_newer_or_damaged_one_is_refused(stream):
    stream.out.mkdir()
    shutil.copy(FIXTURE, stream.out / ".origin.json")
    stream.start_origin()
    stream.package(1, life=1)
    assert [each.uri for each in stream.playlist.segments][-2:] == ["r2-live1.ts", "r3-live0.ts"]
    assert stream.follower.head == Head(5, False)
    for text, cause in ((json.dumps({"version": 2}), "has version 2"), ("{", "is damaged")):
        (stream.out / ".origin.json").write_text(text)
        with pytest.raises(ValueError, match=cause):
            stream.start_origin()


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
    [(_, resumed_at)] = [re.findall(r"from segment (\d+)", origin.log.read_text())]
    assert int(resumed_at) > head
    mpd = dash.parse((out / live.event / "live.mpd").read_bytes())
    first, second = mpd.findall(f"{dash.NAMESPACE}Period")
    assert dash.seconds_in(second.get("start")) >= int(resumed_at) * SECONDS > dash.seconds_in(first.get("start"))
    assert [each.first_segment for each in dash.read(mpd) if each.video] == [int(resumed_at)] * 2
