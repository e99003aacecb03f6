"""What each further source costs a watcher, and how soon another takes over when it is killed."""

import asyncio
import subprocess
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from benchmarks.timing import Table, times
from benchmarks.video import clips
from benchmarks.video.cost import core_seconds
from simulator.rig.deployment import deployment
from simulator.rig.process import HOST, Process, free_port, program
from simulator.rig.replica import TRACER, environment
from simulator.video.copies import Treatment
from simulator.video.recording import Recording, pirated
from tracer_service.protocol.client.api import Client

_SECONDS, _SOURCES = 60, 20


async def measure() -> Table:
    with tempfile.TemporaryDirectory() as name, deployment(Path(name) / "service") as running:
        folder, replica, port = Path(name), running.replicas[0], free_port()
        recording = Recording.encoded(clips.reel(_SECONDS, folder / "source.mkv", (1280, 720)), folder, 1, "720p")
        served = recording.published(1).as_served(recording.random_symbols(0), folder / "served.mp4")
        copy = pirated([served], Treatment("null", "2500k"), folder / "copy.ts")
        decoding = core_seconds([program("ffmpeg"), "-threads", 1, "-i", copy, "-f", "null", "-"])
        # Once beforehand, so that the reader's kernels are compiled.
        recording.read(copy)
        tokens = {each: replica.settings[each] for each in ("api_token", "watcher_token")}
        variables = environment(url=replica.url, mqtt=running.broker.url(), **tokens)
        results = []
        with Process([TRACER[0], "-m", "http.server", "--bind", HOST, port], folder, port):
            async with replica.client() as client:
                for event, count in (("one", 1), ("many", _SOURCES)):
                    await client.create_event(event, {"users": 1000, "max_feeds": _SOURCES, "segment_seconds": 1})
                    origin = [*TRACER, "origin", event, "a", "b", "--out", "served", "--once"]
                    subprocess.run(origin, cwd=folder, env=variables, check=True, capture_output=True)
                    await client.add_sources(
                        event, "\n".join(f"http://{HOST}:{port}/copy.ts?{at}" for at in range(count))
                    )
                    with running_watcher(folder, variables) as first:
                        results.append(await _reading(client, event, first))
                        takeover = await _takeover(client, event, first, folder, variables)
                    await client.delete_event(event, force=True)
    (one, _, _), (many, elapsed, pace) = results
    video = f"{_SECONDS} s of video"
    further = (many - one) / (_SOURCES - 1)
    return [
        ["What", "Measured", "Against", "Ratio"],
        ["Each further source", f"{further:.1f} core-seconds", f"{decoding:.1f} for ffmpeg", times(further / decoding)],
        ["The first source", f"{one:.1f} core-seconds", f"{decoding:.1f} for ffmpeg", times(one / decoding)],
        [f"{_SOURCES} sources on two cores", f"{elapsed:.0f} s", video, times(elapsed / _SECONDS)],
        ["The same, once all have found the programme", f"{pace * _SECONDS:.0f} s", video, times(pace)],
        ["From `kill -9` until another watcher has them all", f"{takeover:.1f} s", "", ""],
    ]


@contextmanager
def running_watcher(folder: Path, variables: dict[str, str]) -> Iterator[psutil.Popen]:
    command = [*TRACER, "watcher", "--origin", "served", "--allow-private"]
    with psutil.Popen(command, cwd=folder, env=variables, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.terminate()


async def _until(condition: Callable[[], Awaitable[bool]]) -> float:
    began = time.monotonic()
    async with asyncio.timeout(600):
        while not await condition():
            # Listing the sources more often would take a noticeable part of the two cores.
            await asyncio.sleep(1)
    return time.monotonic() - began


async def _reading(client: Client, event: str, watcher: psutil.Popen) -> tuple[float, float, float]:
    """Measure a watcher that reads the event's sources to their end.

    Returns the CPU time of it and its decoders, the time from its taking the sources, and the time that it needs for
    each second of video once it is reading them all.
    """

    async def are_taken() -> bool:
        return all(each["watcher"] for each in await client.sources(event))

    async def have_ended() -> bool:
        return all("read to its end" in each["cause"] for each in await client.sources(event))

    async def are_read() -> bool:
        return all(each["state"] == "reading" for each in await client.sources(event))

    async def scored() -> list[int]:
        return [feed["scored"] for feed in await client.feeds(event)]

    await _until(are_taken)
    starting = await _until(are_read)
    before = await scored()
    reading = await _until(have_ended)
    used, after = (
        sum(sum(each.cpu_times()[:4]) for each in (watcher, *watcher.children(recursive=True))),
        await scored(),
    )
    assert min(after) >= 0.95 * _SECONDS
    return used, starting + reading, reading * len(after) / (sum(after) - sum(before))


async def _takeover(client: Client, event: str, first: psutil.Popen, folder: Path, variables: dict[str, str]) -> float:
    gone = (None, (await client.sources(event))[0]["watcher"])

    async def have_moved() -> bool:
        return all(each["watcher"] not in gone for each in await client.sources(event))

    with running_watcher(folder, variables):
        await asyncio.sleep(6)
        first.kill()
        return await _until(have_moved)
