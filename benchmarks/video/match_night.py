"""One watcher with a hundred live sources: restreams at different delays, other programmes, and dead addresses."""

import asyncio
import math
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import product
from pathlib import Path
from random import Random

import psutil

from benchmarks.timing import Table, times
from benchmarks.video import clips
from benchmarks.video.watcher import running_watcher
from simulator.rig.deployment import deployment
from simulator.rig.process import HOST, Process, free_port, program
from simulator.rig.replica import environment
from simulator.video import ffmpeg, footage
from simulator.video.copies import Treatment
from simulator.video.recording import EVENT, Recording
from tracer_service import EventSettings, Tracer
from tracer_service.media.manifests import originals
from tracer_service.protocol.client.api import Client
from tracer_service.watcher.attention import SAMPLE_SECONDS

_RESTREAMS, _OTHERS, _DEAD = 40, 40, 20
# Few enough of the other programmes switch to ours that the watcher has the CPU to read them all in full.
_SWITCHED = 8
# Lengths of time are in segments, unless they are named seconds.
_SEGMENT_SECONDS, _LISTED, _SPREAD, _PLAYED, _OTHER_LENGTH = 2, 4, 60, 80, 12
_FIRST_HEAD = _SPREAD + _LISTED
# Every second restream has its key frames, and cuts its segments, this long after ours.
_LATE_SECONDS = 0.8
_SIZE, _COPY = (1280, 720), Treatment("null", "2500k")
# The video takes minutes to make, so it is kept for the next run.
_MEDIA = clips.FOLDER.with_name("match-night")
_EVENT = {"users": 100, "max_feeds": 100, "epsilon": 0.05, "segment_seconds": _SEGMENT_SECONDS}
_NGINX = "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; sendfile on; {} }}"


def prepared() -> Recording:
    """The programme, and a pirate's segments of each variant and of another programme."""
    if not (done := _MEDIA / "complete").exists():
        _MEDIA.mkdir(parents=True, exist_ok=True)
        paths, seconds = [each.path for each in clips.CLIPS], (_FIRST_HEAD + _PLAYED) * _SEGMENT_SECONDS
        ours, other = (footage.reel(each, _SIZE, _MEDIA / f"{len(each)}.mkv") for each in (paths[2:], paths[:2]))
        ffmpeg.run("-stream_loop", -1, "-i", ours, "-t", seconds, "-c", "copy", _MEDIA / "source.mkv")
        recording = Recording.encoded(_MEDIA / "source.mkv", _MEDIA, _SEGMENT_SECONDS, "720p").published(2)
        inputs: dict[object, Sequence[object]] = {}
        # A late segment shows two of ours. These four copies have every pair of symbols at every place.
        for even, odd in product((0, 1), repeat=2):
            symbols = {each.number: (even, odd)[at % 2] for at, each in enumerate(recording.listed())}
            served = recording.as_served(symbols, _MEDIA / f"{even}{odd}.mp4")
            inputs[f"{even}{odd}"] = "-i", served, "-ss", _LATE_SECONDS
            inputs |= {even: ("-i", served)} if even == odd else {}
        inputs["other"] = "-stream_loop", -1, "-i", other, "-t", _OTHER_LENGTH * _SEGMENT_SECONDS
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(_segment, inputs, inputs.values()))
        done.touch()
    return Recording(_MEDIA)


def _segment(name: object, source: Sequence[object]) -> None:
    cutting = "-g", 25 * _SEGMENT_SECONDS, "-sc_threshold", 0, "-hls_time", _SEGMENT_SECONDS, "-hls_list_size", 0
    ffmpeg.run(*source, "-an", *_COPY.encoding, *cutting, _MEDIA / f"{name}-.m3u8")


class _Night:
    """Moves the origin's list and every pirate's playlist on in real time."""

    def __init__(self, recording: Recording, folder: Path, created: str) -> None:
        self._folder, self.head = folder, _FIRST_HEAD - 1
        self._listing = originals.read((recording.origin / EVENT / originals.FILE).read_bytes())
        self._listing = self._listing._replace(event_created=created)
        (folder / "served" / EVENT).mkdir(parents=True)
        for letter in "ab":
            (folder / "served" / EVENT / letter).symlink_to(recording.origin / EVENT / letter)
        (folder / "media").symlink_to(_MEDIA)
        # Each feed's segment files, from the one that it lists first.
        self.files: dict[str, list[str]] = {}

    def show(self, feed: str, pattern: Sequence[int], first: int, is_late: bool) -> None:
        """From now on, the feed shows this subscriber's copy, from the segment `first`."""

        def copy(at: int) -> str:
            return f"{pattern[at + at % 2]}{pattern[at + 1 - at % 2]}" if is_late else str(pattern[at])

        kept = self.files.get(feed, [])[: self.shown + 1]
        self.files[feed] = kept + [f"{copy(at)}-{at}.ts" for at in range(first, _FIRST_HEAD + _PLAYED)]

    @property
    def shown(self) -> int:
        """How many segments each playlist has listed so far."""
        return self.head - _FIRST_HEAD + _LISTED

    async def run(self) -> None:
        began = time.monotonic()
        while True:
            self.head, step = self.head + 1, self.head + 1 - _FIRST_HEAD
            renditions = {name: each[: self.head] for name, each in self._listing.renditions.items()}
            self._write(f"served/{EVENT}/{originals.FILE}", self._listing._replace(renditions=renditions).encoded())
            for feed, files in self.files.items():
                entries = "".join(f"#EXTINF:{_SEGMENT_SECONDS},\nmedia/{each}\n" for each in files[step:][:_LISTED])
                header = f"#EXTM3U\n#EXT-X-TARGETDURATION:{_SEGMENT_SECONDS}\n#EXT-X-MEDIA-SEQUENCE:{step}\n"
                self._write(f"{feed}.m3u8", (header + entries).encode())
            await asyncio.sleep(began + (step + 1) * _SEGMENT_SECONDS - time.monotonic())

    def _write(self, name: str, content: bytes) -> None:
        (self._folder / "draft").write_bytes(content)
        (self._folder / "draft").replace(self._folder / name)


def _total(watcher: psutil.Process, measure: Callable[[psutil.Process], float]) -> float:
    """The sum over the watcher and its decoders."""
    total = 0.0
    for each in (watcher, *watcher.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += measure(each)
    return total


async def _cores(watcher: psutil.Process, seconds: float) -> float:
    began, before = time.monotonic(), _total(watcher, lambda each: sum(each.cpu_times()[:4]))
    await asyncio.sleep(seconds)
    return (_total(watcher, lambda each: sum(each.cpu_times()[:4])) - before) / (time.monotonic() - began)


async def _busy_part(api: Client, night: _Night, watcher: psutil.Process, delays: Mapping[str, int]) -> Table:
    behind, memory, cores = list[float](), 0.0, list[float]()
    began, all_read = time.monotonic(), math.inf
    while night.head < _FIRST_HEAD + _PLAYED - 5:
        cores.append(await _cores(watcher, 8))
        sources = [each for each in await api.sources(EVENT) if each["feed"] in delays]
        lags = [(each["delay_seconds"] or math.inf) - delays[each["feed"]] * _SEGMENT_SECONDS for each in sources]
        all_read = min(all_read, time.monotonic() - began) if max(lags) < math.inf else all_read
        behind += [max(lags)] if all_read < math.inf else []
        # In the proportional set size, shared memory counts once.
        memory = max(memory, await asyncio.to_thread(_total, watcher, lambda each: each.memory_full_info().pss))
    half = len(cores) // 2
    return [
        ["From the start until all restreams are being read", f"{all_read:.0f} s"],
        ["The furthest behind its pirate, from then on", f"{max(behind, default=math.inf):.0f} s"],
        ["Cores in use, in the second half", f"{statistics.fmean(cores[half:]):.2f}"],
        ["The most memory", f"{memory / 1e9:.1f} GB"],
    ]


async def _note_catches(api: Client, night: _Night, shown: dict[str, int]) -> None:
    """Record how many segments each restream had shown by the time that its account was caught."""
    while True:
        for each in await api.accusations(EVENT):
            shown.setdefault(each["user"], night.shown)
        await asyncio.sleep(_SEGMENT_SECONDS)


async def _idle_part(api: Client, night: _Night, watcher: psutil.Process, pattern: Sequence[int]) -> Table:
    async def switch(feeds: Sequence[str]) -> list[float]:
        for at, feed in enumerate(feeds):
            night.show(feed, pattern, night.head - delay, is_late=bool(at % 2))
        head, waits = night.head, dict[str, float]()
        while night.head == head:
            await asyncio.sleep(0.05)
        began = time.monotonic()
        while len(waits) < len(feeds):
            read = {each["feed"] for each in await api.sources(EVENT) if each["state"] == "reading"}
            waits = dict.fromkeys(read & set(feeds), time.monotonic() - began) | waits
            assert time.monotonic() - began < 60, f"only {list(waits)} are being read"
            await asyncio.sleep(0.5)
        return list(waits.values())

    async def settled_cores() -> float:
        await asyncio.sleep(8)
        return await _cores(watcher, 2 * SAMPLE_SECONDS)

    # By then each has had its first spell of being read in full again.
    await asyncio.sleep(36)
    with_all = await _cores(watcher, 3 * SAMPLE_SECONDS)
    for at in range(_SWITCHED, _OTHERS):
        await api.remove_source(EVENT, f"other-{at}")
    idle = (with_all - await settled_cores()) / (_OTHERS - _SWITCHED)
    # The originals from here on are still in the cache, so that decoding them counts in neither measurement.
    delay = night.head - _PLAYED
    waits = await switch([f"other-{at}" for at in range(2)])
    few = await settled_cores()
    waits += await switch([f"other-{at}" for at in range(2, _SWITCHED)])
    read = (await settled_cores() - few) / (_SWITCHED - 2) + idle
    return [
        ["Cores in use without the restreams", f"{with_all:.2f}"],
        ["Cores for each further source that is read in full", f"{read:.3f}"],
        ["Cores for each further source that is sampled", f"{idle:.4f}, or {times(idle / read)}"],
        [
            "From a switch to our programme until it is read",
            f"{statistics.fmean(waits):.0f} s, at most {max(waits):.0f}",
        ],
    ]


def _needed(key: bytes, user: str, first: int) -> int:
    """The segments that a perfect detector needs, which is what an idle watcher needs for such a copy."""
    tracer = Tracer(EventSettings.from_dict(_EVENT), key)
    tracer.enrol(map(str, range(_RESTREAMS + 1)))
    return next(
        at for at, each in enumerate(tracer.pattern(user, first), 1) if tracer.detect("tv", first + at - 1, each)
    )


async def measure() -> Table:
    recording, random, port = prepared(), Random(0), free_port()
    with tempfile.TemporaryDirectory() as name, deployment(Path(name) / "service") as running:
        folder, replica = Path(name), running.replicas[0]
        (folder / "nginx.conf").write_text(_NGINX.format(f"server {{ listen {HOST}:{port}; root {folder}; }}"))
        variables = environment(
            url=replica.url, mqtt=running.broker.url(), watcher_token=replica.settings["watcher_token"]
        )
        async with replica.client() as api:
            night = _Night(recording, folder, (await api.create_event(EVENT, _EVENT))["created"])
            await api.enrol(EVENT, map(str, range(_RESTREAMS + 1)))
            patterns = [await api.pattern(EVENT, str(user)) for user in range(_RESTREAMS + 1)]
            delays = {str(user): user * _SPREAD // (_RESTREAMS - 1) for user in range(_RESTREAMS)}
            for feed, delay in delays.items():
                night.show(feed, patterns[int(feed)], _SPREAD - delay, is_late=bool(int(feed) % 2))
            for at in range(_OTHERS):
                night.files[f"other-{at}"] = [f"other-{(at + step) % _OTHER_LENGTH}.ts" for step in range(1000)]
            feeds = [*night.files, *(f"dead-{at}" for at in range(_DEAD))]
            for feed in random.sample(feeds, len(feeds)):
                await api.add_source(EVENT, f"http://{HOST}:{port}/{feed}.m3u8", feed)
            server = Process([program("nginx"), "-e", "/dev/null", "-p", folder, "-c", "nginx.conf"], folder, port)
            # Once beforehand, so that the reader's kernels are compiled.
            subprocess.run(recording.watch_command(_MEDIA / "other-0.ts", "--once"), capture_output=True)
            with server, running_watcher(folder, variables) as watcher:
                moving, caught = asyncio.create_task(night.run()), dict[str, int]()
                noting = asyncio.create_task(_note_catches(api, night, caught))
                rows = await _busy_part(api, night, watcher, delays)
                noting.cancel()
                shown = night.shown
                for feed in delays:
                    await api.remove_source(EVENT, feed)
                idle = await _idle_part(api, night, watcher, patterns[-1])
                moving.cancel()
            await api.close_event(EVENT)
            key = await api.key(EVENT)
    needed = {feed: _needed(key, feed, _SPREAD - delay) for feed, delay in delays.items()}
    ratios, possible = [caught[feed] / needed[feed] for feed in caught], sum(each < shown for each in needed.values())
    return [
        [f"With {_RESTREAMS} restreams, {_OTHERS} other programmes and {_DEAD} dead", "Result"],
        *rows,
        [
            f"Accounts caught in {(_PLAYED - 5) * _SEGMENT_SECONDS} s",
            f"{len(ratios)}, and {possible} by a perfect detector",
        ],
        [
            "Segments to a catch, against a perfect detector",
            f"{times(statistics.fmean(ratios))}, at most {times(max(ratios))}",
        ],
        *idle,
    ]
