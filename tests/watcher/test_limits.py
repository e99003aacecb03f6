"""What one source can cost a watcher in memory, disk and CPU, and what all of them can."""

import asyncio
import gzip
import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from random import Random
from types import SimpleNamespace
from unittest.mock import AsyncMock

import numpy as np
import psutil
import pytest

from simulator.rig.process import wait_for
from simulator.video import ffmpeg
from simulator.video.recording import EVENT
from tests.support.live import eventually
from tests.support.pirate_servers import PirateServer, with_timestamps
from tests.support.video import assert_read, decoders, symbols_of
from tracer_service.media.picture.planes import Planes
from tracer_service.media.picture.programme import PiratePicture
from tracer_service.media.picture.reader import Reader
from tracer_service.system.pirate_addresses import PirateAddress
from tracer_service.system.processes.child import Child
from tracer_service.watcher import budget, supervisor
from tracer_service.watcher.budget import Budget, Limits, Share
from tracer_service.watcher.messages import Job
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.originals import OriginProgramme
from tracer_service.watcher.reading import NeverFound, Reading
from tracer_service.watcher.source import WatchedSource

MP4_START = b"\0\0\0\x18ftypisom\0\0\0\0isomiso2"


@pytest.fixture
def server(tmp_path):
    with PirateServer(tmp_path) as started:
        yield started


def peaks(match, address, folder):
    """Run `tracer watch --once`. Return its own peak memory and its decoder's largest file in MB, and what it said."""
    command, memory, disk = match.recording.watch_command(address, "--once"), 0, 0
    with (folder / "said").open("w") as said:
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=said)

    def has_ended():
        nonlocal memory, disk
        with suppress(psutil.Error, OSError):
            memory = max(memory, process.memory_info().rss >> 20)
            files = [f"/proc/{each.pid}/fd/{fd}" for each in process.children(recursive=True) for fd in range(3, 12)]
            disk = max(
                [disk, *(Path(each).stat().st_size >> 20 for each in files if "(deleted)" in os.path.realpath(each))]
            )
        return process.poll() is not None

    try:
        wait_for(has_ended, "the command", 120, pause=0.01)
    finally:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    return memory, disk, (folder / "said").read_text()


@pytest.mark.slow
def test_timestamps_that_barely_advance_do_not_fill_the_memory(match, tmp_path):
    (tmp_path / "plain.ts").write_bytes(with_timestamps(range(0, 360_000, 3600)))
    (tmp_path / "odd.ts").write_bytes(with_timestamps(at // 2 + 4500 * (at % 2) for at in range(1500)))
    plain, odd = (peaks(match, tmp_path / name, tmp_path)[0] for name in ("plain.ts", "odd.ts"))
    assert odd < plain + 110


@pytest.mark.slow
def test_a_small_compressed_reply_does_not_fill_the_disk(match, server, tmp_path):
    packed = gzip.compress(MP4_START + bytes(300 << 20))
    server.replies["/tv"] = lambda asked: asked.send(packed, Content_Encoding="gzip")
    _, disk, said = peaks(match, f"{server.url}/tv", tmp_path)
    assert (disk <= 2, "expands to more than 4 times its size" in said) == (True, True), (disk, said)


@pytest.fixture
def programme(match):
    origin = Origin(str(match.recording.origin), EVENT)
    return OriginProgramme(origin, origin.first_listing(None), 64 << 20)


def test_the_reader_holds_few_pictures_whatever_their_times(programme):
    reader, planes = (
        Reader(programme, 1, True),
        Planes(*(np.zeros((360 // by, 640 // by), np.uint8) for by in (1, 2, 2))),
    )
    for index in range(2000):
        reader.add(PiratePicture(index / 90_000, planes))
    assert 0 < reader.held_bytes < 104e6


@pytest.mark.slow
@pytest.mark.parametrize("size", [(640, 360), (16, 16), (8192, 16), (16, 8192), (2, 2)], ids=str)
def test_any_timestamps_and_shape_of_picture_are_read_without_a_fault(size, programme, tmp_path):
    random, share, held = Random(str(size)), Share(Budget(Limits())), []
    steps = random.choices([0, 1, -1, 4500, -4499, 18_000, 90_000, -90_000, 6_000_000], k=120)
    (tmp_path / "odd.ts").write_bytes(with_timestamps(np.abs(np.cumsum(steps)).tolist(), size))
    reading = Reading(programme, Job((tmp_path / "odd.ts").as_uri(), {}, True), held.extend, share)
    with pytest.raises(NeverFound):
        reading.to_the_end(lambda _: None, threading.Event())
    assert symbols_of(held) == {} and 0 < share.held_bytes < 104e6


@pytest.mark.slow
def test_a_decoder_that_reaches_its_limit_on_memory_says_so_and_goes_on(match, programme, server, caplog):
    limits, found = [], []

    def send_too_much(asked):
        """Move the limit down to just above what is in use, which is quicker than filling it."""
        [decoder] = decoders()
        limits.append(decoder.rlimit(psutil.RLIMIT_DATA))
        decoder.rlimit(psutil.RLIMIT_DATA, (decoder.memory_info().data + (30 << 20),) * 2)
        asked.send(bytes(60 << 20))

    playlist = b"#EXTM3U\n#EXT-X-VERSION:3\n#EXTINF:1,\nlarge\n#EXTINF:15,\ngood\n"
    server.replies = {"/tv": playlist, "/large": send_too_much, "/good": match.served.read_bytes()}
    reading = Reading(programme, Job(f"{server.url}/tv", {}, False), found.extend)
    stop, deadline = threading.Event(), time.monotonic() + 60
    reading.to_the_end(lambda _: (len(found) == 15 or time.monotonic() > deadline) and stop.set(), stop)
    assert limits == [(1 << 30, 1 << 30)] and symbols_of(found) == match.symbols
    assert "it needs more memory than the limit of 1,024 MiB" in caplog.messages[0]


@pytest.mark.slow
def test_the_largest_picture_fits_in_a_decoders_memory(match, tmp_path):
    coding = "-c:v", "libx264", "-preset", "ultrafast", "-refs", 4, "-bf", 3
    ffmpeg.run("-f", "lavfi", "-i", "color=size=4096x2304:rate=5", "-frames", 20, *coding, tmp_path / "large.ts")
    said = peaks(match, tmp_path / "large.ts", tmp_path)[2]
    assert "never found" in said and "memory" not in said and "cannot be decoded" not in said, said


class Sources:
    """Sources of one watcher, and what they have published."""

    def __init__(self, programme, server, limits):
        self._programme, self._server, self._budget = programme, server, Budget(limits)
        self.running, self._detector = {}, AsyncMock()

    def add(self, name):
        address = PirateAddress(f"{self._server.url}/{name}")
        self.running[name] = WatchedSource(name, address, self._programme, self._detector, True, self._budget)

    def detections(self, name):
        return [
            each for call in self._detector.publish.await_args_list if call.args[0] == name for each in call.args[1]
        ]

    async def report(self, name, words, seconds=60):
        async def check():
            return words in (report := self.running[name].report())["cause"] and report

        return await eventually(check, seconds)

    async def read_to_its_end(self, name):
        await self.report(name, "read to its end", 90)
        self.running[name].drop()
        await self.running[name].task
        return self.detections(name)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        for each in self.running.values():
            each.drop()
        await asyncio.gather(*(each.task for each in self.running.values()))


def endless(content):
    def send(asked):
        asked.begin()
        for _ in range(10_000):
            asked.wfile.write(content)

    return send


@pytest.mark.slow
async def test_the_source_that_fills_a_watchers_memory_is_stopped_and_tried_again(
    match, programme, server, monkeypatch, caplog
):
    monkeypatch.setattr(supervisor, "MEMORY_WAIT_SECONDS", 1)
    server.replies = {
        "/large": endless(with_timestamps(range(0, 90_000, 3600), (4096, 2304))),
        "/good": match.copy.read_bytes(),
    }
    async with Sources(programme, server, Limits(memory_bytes=80 << 20, cores=2)) as sources:
        sources.add("large")
        assert (await sources.report("large", "filled its --memory-megabytes"))["phase"] == "connecting"
        sources.add("good")
        assert_read(await sources.read_to_its_end("good"), match.symbols)
    assert [path for path, _ in server.requests].count("/large") >= 2
    assert not any(each.message.startswith("good: ") and each.levelname != "INFO" for each in caplog.records)


@pytest.mark.slow
async def test_a_download_waits_while_others_fill_the_watchers_disk(match, programme, server):
    may_end = threading.Event()

    def stall(asked):
        asked.begin(Content_Length=1 << 30)
        asked.wfile.write(MP4_START + bytes(5 << 20))
        while not may_end.wait(0.2):
            asked.wfile.write(b"\0")

    # Only an MP4 file that is not fragmented is downloaded first.
    ffmpeg.run("-i", match.served, "-c", "copy", "-f", "mp4", server.root / "good")
    server.replies = {"/stalled": stall}
    async with Sources(programme, server, Limits(disk_bytes=10 << 20)) as sources:
        sources.add("stalled")
        await asyncio.to_thread(wait_for, lambda: sources.running["stalled"]._share.disk_bytes > 8 << 20, "5 MiB")
        sources.add("good")
        assert (await sources.report("good", "--disk-megabytes"))["phase"] == "connecting"
        server.replies["/stalled"] = b""
        may_end.set()
        assert_read(await sources.read_to_its_end("good"), match.symbols)


def test_downloads_leave_half_of_the_disks_free_space(monkeypatch):
    monkeypatch.setattr(budget.shutil, "disk_usage", lambda _: SimpleNamespace(free=300 - share.disk_bytes))
    share = Share(Budget(Limits()))
    with Child(["sleep", 60]) as child, share.running(child):
        assert [size for size in range(0, 300, 10) if share.use_disk(size)][-1] == 150


@pytest.mark.slow
@pytest.mark.parametrize(("count", "cores", "each"), [(1, 2, 0.2), (3, 0.3, 0.1)])
def test_busy_sources_get_their_limit_or_an_equal_share_of_the_watchers(count, cores, each, monkeypatch):
    monkeypatch.setattr(budget, "SOURCE_CORES", 0.2)
    monkeypatch.setattr(budget, "SAVED_CORE_SECONDS", 0.1)
    watcher, began = Budget(Limits(cores=cores)), time.monotonic()
    with ExitStack() as stack:
        busy = [stack.enter_context(Child([sys.executable, "-c", "for _ in range(10**9): pass"])) for _ in range(count)]
        idle = Share(watcher)
        stack.enter_context(idle.running(stack.enter_context(Child(["sleep", 60]))))
        for child in busy:
            stack.enter_context(Share(watcher).running(child))
        wait_for(lambda: all(sum(psutil.Process(child.pid).cpu_times()[:2]) > 0.9 for child in busy), "them to run")
    # Each may be ahead by what it had saved, and by what it can use between two checks.
    assert time.monotonic() - began > (0.9 - 0.1 - 0.3) / each
    assert not idle.is_slowed


@pytest.mark.slow
async def test_a_source_that_is_slowed_says_so_and_is_not_taken_to_have_hung(
    match, programme, server, monkeypatch, caplog
):
    monkeypatch.setattr(budget, "SAVED_CORE_SECONDS", 0.1)
    monkeypatch.setattr(supervisor, "HUNG_SECONDS", 4)
    server.replies["/good"] = match.copy.read_bytes()
    async with Sources(programme, server, Limits(cores=0.15)) as sources:
        sources.add("good")
        await sources.report("good", "it is read more slowly")
        assert_read(await sources.read_to_its_end("good"), match.symbols, missing=0)
    assert "did nothing" not in caplog.text and "more slowly" in caplog.text


@pytest.mark.slow
async def test_a_connection_that_fails_while_its_source_is_slowed_is_no_refusal(programme, server, monkeypatch):
    monkeypatch.setattr(Share, "is_slowed", True)
    server.replies["/tv"] = lambda asked: asked.connection.close()
    async with Sources(programme, server, Limits()) as sources:
        sources.add("tv")
        assert (await sources.report("tv", "the connection failed"))["phase"] == "connecting"


@pytest.mark.slow
async def test_a_manifest_of_a_million_segments_holds_up_no_other_source(match, programme, server):
    video = '<Representation id="1" mimeType="video/mp4"><SegmentTemplate media="$Number$" duration="1"/>'
    root = '<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="PT999990S">'
    manifest = f"{root}<Period><AdaptationSet>{video}</Representation></AdaptationSet></Period></MPD>"
    server.replies = {"/long": manifest.encode(), "/good": match.served.read_bytes()}
    async with Sources(programme, server, Limits(cores=2)) as sources:
        sources.add("long")
        sources.add("good")
        assert_read(await sources.read_to_its_end("good"), match.symbols, missing=0)
        assert (await sources.report("long", "answers 404"))["phase"] == "refused"
