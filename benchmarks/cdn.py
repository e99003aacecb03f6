"""The edge with --cdn: what the cache carries, the viewers that a core serves, and the cost of a long playlist."""

import asyncio
import os
import time
from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import cbor2
import numpy as np

from benchmarks.edge import Requests, run_wrk
from benchmarks.load import EVENT, core_seconds, loaded
from benchmarks.timing import MILLION, Table, times
from simulator.rig.edge import AdaptedEdge, Cdn
from simulator.rig.process import HOST, wait_for
from tracer_service.protocol.client.api import Client

_VIEWERS, _REVOKED, _ROUNDS, _SEGMENT_SECONDS = 1000, 100, 3, 2
_NEW_VIEWERS = 5000
_SHORT, _LONG, _VIDEO_BYTES, _SOUND_BYTES = 10, 1800, 100_000, 8000
_KINDS = ("window", "session")


class _Stream:
    """A live stream in `tracer origin`'s layout, with a short and a long playlist for both video and sound."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.head = folder, -1
        for part in ("a", "b", "WMPaceInfo"):
            (folder / part).mkdir(parents=True)
        (folder / "live.mpd").write_text("<MPD/>".ljust(2000))
        for segment in range(_LONG):
            self._add_segment(with_media=segment >= _LONG - _SHORT)
        self._write_playlists()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_SEGMENT_SECONDS)
            self._add_segment(with_media=True)
            self._write_playlists()

    def _add_segment(self, with_media: bool) -> None:
        self.head += 1
        video, sound = f"video-{self.head}.m4s", f"sound-{self.head}.m4s"
        files = {
            f"WMPaceInfo/{video}": cbor2.dumps({1: 1, 2: [{6: self.head}], -70_000: self.head}),
            f"WMPaceInfo/{sound}": cbor2.dumps({1: 1, 2: [{6: -1}]}),
        }
        if with_media:
            sizes = {f"a/{video}": _VIDEO_BYTES, f"b/{video}": _VIDEO_BYTES, f"a/{sound}": _SOUND_BYTES}
            files |= {name: os.urandom(size) for name, size in sizes.items()}
        for name, content in files.items():
            (self.folder / name).write_bytes(content)

    def _write_playlists(self) -> None:
        for track in ("video", "sound"):
            for length in (_SHORT, _LONG):
                first = self.head + 1 - length
                lines = ["#EXTM3U", f"#EXT-X-TARGETDURATION:{_SEGMENT_SECONDS}", f"#EXT-X-MEDIA-SEQUENCE:{first}"]
                lines += [f"#EXTINF:{_SEGMENT_SECONDS:.6f},\n{track}-{at}.m4s" for at in range(first, self.head + 1)]
                (self.folder / ".draft").write_text("\n".join([*lines, ""]))
                (self.folder / ".draft").replace(self.folder / f"{track}-{length}.m3u8")


def _get(server: HTTPConnection, path: str) -> bytes:
    server.request("GET", path)
    reply = server.getresponse()
    if reply.status != 200:
        raise RuntimeError(f"a request was answered with {reply.status}")
    return reply.read()


def _playlists(folders: list[str], length: int) -> Requests:
    """What each viewer asks for once a segment."""
    return Requests([f"{each}/{track}-{length}.m3u8" for each in folders for track in ("video", "sound")], seconds=2)


def _cached_share(edge: AdaptedEdge, cdn: Cdn, folders: list[str]) -> float:
    """Each viewer fetches every segment of both short playlists, from a cache that starts empty."""
    received = 0
    with closing(HTTPConnection(HOST, edge.port)) as to_edge, closing(HTTPConnection(HOST, cdn.port)) as to_cdn:
        for playlist in _playlists(folders, _SHORT).paths:
            addresses = [line for line in _get(to_edge, playlist).decode().splitlines() if not line.startswith("#")]
            received += sum(len(_get(to_cdn, urlsplit(each).path)) for each in addresses)
    wait_for(lambda: cdn.body_bytes()[1] >= received, "Varnish to count what it sent")
    return 1 - cdn.body_bytes()[0] / received


def _slow_wait(edge: AdaptedEdge, paths: list[str], seconds: float) -> float:
    """The 99th percentile of one viewer's waits."""
    waits, deadline = list[float](), time.monotonic() + seconds
    with closing(HTTPConnection(HOST, edge.port)) as server:
        while (began := time.monotonic()) < deadline:
            _get(server, paths[len(waits) % len(paths)])
            waits.append(time.monotonic() - began)
            time.sleep(0.002)
    return float(np.percentile(waits, 99))


def _warm_up(edge: AdaptedEdge, folders: dict[str, list[str]]) -> float:
    """Has every template made, and returns the longest wait for one."""
    waits = []
    with closing(HTTPConnection(HOST, edge.port)) as server:
        for length in (_SHORT, _LONG):
            for path in _playlists([folders[kind][0] for kind in _KINDS], length).paths:
                began = time.monotonic()
                if _get(server, path).count(b"/_cdn/") != length:
                    raise RuntimeError("a playlist lacks CDN addresses")
                waits.append(time.monotonic() - began)
    return max(waits)


async def _newcomers(api: Client) -> list[str]:
    """The folders of further viewers, who have session tokens."""
    folders: list[str] = []
    for first in range(0, _NEW_VIEWERS, _VIEWERS):
        users = [f"new-{first + number}" for number in range(_VIEWERS)]
        await api.enrol(EVENT, users)
        folders += (f"/{each['token']}/{EVENT}" for each in await api.tokens(EVENT, users, kind="session"))
    return folders


def _first_request_cost(edge: AdaptedEdge, folders: list[str]) -> float:
    """The edge's CPU seconds for a short playlist, if the reply cache has not seen the viewer's token."""
    before = core_seconds(edge, with_workers=True)
    with closing(HTTPConnection(HOST, edge.port)) as server:
        for each in folders:
            _get(server, f"{each}/video-{_SHORT}.m3u8")
    return (core_seconds(edge, with_workers=True) - before) / len(folders)


async def _costs(contenders: dict[str, tuple[AdaptedEdge, Requests]], scratch: Path) -> dict[str, float]:
    """The edge's CPU seconds for each viewer and segment."""
    rounds = [
        [(await asyncio.to_thread(run_wrk, edge, each, scratch))[1] for edge, each in contenders.values()]
        for _ in range(_ROUNDS)
    ]
    return {
        name: cost * len(requests.paths) / _VIEWERS
        for (name, (_, requests)), cost in zip(contenders.items(), np.median(rounds, axis=0).tolist(), strict=True)
    }


def _loads(folders: dict[str, list[str]], head: int) -> dict[str, Requests]:
    """What the viewers ask for in each setup, by the setup's name."""
    labels = {"plain": "plain nginx"} | {kind: f"{kind} tokens" for kind in _KINDS}
    loads = {
        f"HLS, {length:,} segments, {labels[kind]}": _playlists(folders[kind], length)
        for length in (_SHORT, _LONG)
        for kind in folders
    }
    dash = ("live.mpd", f"video-{head}.m4s", f"sound-{head}.m4s")
    for kind in _KINDS:
        paths = [f"{each}/{file}" for each in folders[kind] for file in dash]
        loads[f"DASH, {labels[kind]}"] = Requests(paths, seconds=2)
    return loads


async def measure() -> Table:
    async with loaded({"users": MILLION}) as load:
        scratch, viewers = load.servers.directory, list(map(str, range(_VIEWERS)))
        stream, cdn = _Stream(scratch / "origin" / EVENT), Cdn(scratch / "varnish")
        revoked = [f"revoked-{number}" for number in range(_REVOKED)]
        await load.api.enrol(EVENT, revoked)
        for user in revoked:
            await load.api.disconnect(EVENT, user)
        folders = {"plain": [f"/plain/{EVENT}"] * _VIEWERS}
        for kind in _KINDS:
            folders[kind] = [f"/{each['token']}/{EVENT}" for each in await load.api.tokens(EVENT, viewers, kind=kind)]
        newcomers = await _newcomers(load.api)
        origin, replica, anchor = scratch / "origin", load.servers.replicas[0], "location /_origin/ {"
        changes = {anchor: f"location /plain/ {{ alias {origin}/; }}\n{anchor}"}
        edge = AdaptedEdge(scratch / "edge", origin, replica, (), changes, 1, cdns=[cdn.url], reply_cache=True)
        uncached = AdaptedEdge(scratch / "uncached", origin, replica, workers=1, cdns=[cdn.url])
        loads = _loads(folders, stream.head)
        contenders = {name: (edge, each) for name, each in loads.items()}
        contenders |= {f"{name}, uncached": (uncached, each) for name, each in loads.items() if "tokens" in name}
        with edge, uncached, cdn.pulling_from(edge):
            live = asyncio.create_task(stream.run())
            share = await asyncio.to_thread(_cached_share, edge, cdn, folders["window"])
            first_wait = await asyncio.to_thread(_warm_up, edge, folders)
            await asyncio.to_thread(_warm_up, uncached, folders)
            # The first call makes these viewers known to the cache, as `_cached_share` did for the others.
            await asyncio.to_thread(_first_request_cost, edge, folders["session"])
            joining = await asyncio.to_thread(_first_request_cost, edge, newcomers)
            costs = await _costs(contenders, scratch)
            short = _playlists(folders["window"], _SHORT).paths
            long = replace(_playlists(folders["session"], _LONG), connections=4, seconds=5)
            alone = await asyncio.to_thread(_slow_wait, edge, short, long.seconds)
            beside, _ = await asyncio.gather(
                asyncio.to_thread(_slow_wait, edge, short, long.seconds),
                asyncio.to_thread(run_wrk, edge, long, scratch),
            )
            live.cancel()
        if "without CDN addresses" in edge.log.read_text() + uncached.log.read_text():
            raise RuntimeError("the edge fell back on the origin's playlists")
        if "the reply cache failed" in edge.log.read_text():
            raise RuntimeError("the reply cache failed")
    plain = next(iter(costs.values()))
    viewers_a_core = {name: f"{_SEGMENT_SECONDS / cost:,.0f}" for name, cost in costs.items()}
    return [
        ["With 1,000 viewers", "Result", "CPU against the first plain row", "Without the reply cache"],
        ["Media bytes that come from the cache", f"{share:.2%}", "", ""],
        *(
            [
                f"Viewers a core: {name}",
                viewers_a_core[name],
                times(costs[name] / plain),
                viewers_a_core.get(f"{name}, uncached", ""),
            ]
            for name in loads
        ),
        ["First requests with a new session token, a second on one core", f"{1 / joining:,.0f}", "", ""],
        ["Wait for a long playlist on a new edge, the first viewer's", f"{1000 * first_wait:.0f} ms", "", ""],
        ["Wait for a short playlist, p99, on an idle worker", f"{1000 * alone:.1f} ms", "", ""],
        ["The same, while four clients fetch long playlists flat out", f"{1000 * beside:.1f} ms", "", ""],
    ]
