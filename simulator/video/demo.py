"""Packager to edge to pirates to detector to tracer and back, with real video and real servers."""

import asyncio
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simulator.live import audience
from simulator.live.match import Report
from simulator.rig.deployment import Deployment, deployment
from simulator.rig.edge import Edge, require_nginx
from simulator.rig.process import program
from simulator.rig.replica import environment
from simulator.video import ffmpeg
from simulator.video.broadcast import Programme, broadcast
from simulator.video.names import MANIFEST
from simulator.video.pirates import VideoPirates
from simulator.video.sessions import Session
from tracer_service.cli.output import note, progress
from tracer_service.client.api import Client
from tracer_service.client.detector import Detector

EVENT, FEED = "match", "pirate-tv"
SEGMENT_SECONDS = 0.16
_MAX_SEGMENTS = 2000


@dataclass(frozen=True)
class Outcome:
    report: Report
    refused_by_edge: list[str]
    # What the honest viewer's player got, read back from its recording.
    honest: dict[str, Any]

    @property
    def succeeded(self) -> bool:
        traced = not self.report.at_large and not self.report.innocents
        undisturbed = self.honest["segments"] and not any(
            self.honest[name] for name in ("gaps", "wrong_variants", "errors")
        )
        return bool(traced and sorted(self.refused_by_edge) == sorted(self.report.pirates) and undisturbed)


async def run(users: int, pirates: int, attack: str, video: Path | None, seed: int) -> Outcome:
    programme = Programme(video, SEGMENT_SECONDS)
    for name in ("ffmpeg", "redis-server", "mosquitto"):
        program(name)
    require_nginx()
    note("Starting Redis, Mosquitto, the service, `tracer edge` and `tracer origin`.")
    with (
        tempfile.TemporaryDirectory(prefix="tracer-video-") as name,
        deployment(Path(name)) as servers,
        Edge(Path(name, "edge"), Path(name, "origin"), servers.replicas[0]) as edge,
    ):
        async with servers.replicas[0].client() as client:
            settings = {"users": users, "max_feeds": 1, "segment_seconds": SEGMENT_SECONDS}
            described = await client.create_event(EVENT, settings)
            honest, *accounts = await audience.recruit(client, described, FEED, pirates + 1, seed)
            sessions = [Session(client, edge.url, EVENT, user) for user in accounts]
            gang = VideoPirates(sessions, attack, seed, servers.directory)
            # A stock player cannot renew a token.
            token = (await client.token(EVENT, honest, kind="session"))["token"]
            address = f"{edge.url}/{token}/{EVENT}/{MANIFEST}"
            return await _play(servers, client, programme, gang, (honest, address), Report(EVENT, FEED, accounts))


async def _play(
    servers: Deployment,
    client: Client,
    programme: Programme,
    gang: VideoPirates,
    honest: tuple[str, str],
    report: Report,
) -> Outcome:
    origin, recording, began = servers.directory / "origin", servers.directory / "honest.ts", time.monotonic()
    viewer, address = honest

    def finished(segment: int) -> bool:
        report.segments = segment + 1
        bar.update(task, completed=len(gang.refused), detail=f"segment {segment:,}, {gang.segments_read:,} read")
        return segment >= _MAX_SEGMENTS or not gang.active

    with progress() as bar:
        task = bar.add_task("Pirates refused by the edge", total=len(report.pirates), detail="")
        service = servers.replicas[0]
        variables = environment(
            url=service.url, api_token=service.settings["read_token"], mqtt=servers.broker.url("packager")
        )
        async with Detector(servers.broker.url("detector"), EVENT) as detector:
            on_air = asyncio.create_task(broadcast(programme, EVENT, origin, variables, finished))
            while not (origin / EVENT / MANIFEST).exists() and not on_air.done():
                await asyncio.sleep(0.1)
            piracy = asyncio.create_task(gang.restream(detector, FEED))
            errors = await _watch(address, recording, on_air, piracy)
    report.seconds = round(time.monotonic() - began, 1)
    report.tainted = (await client.feed(EVENT, FEED))["tainted"]
    for accusation in await client.accusations(EVENT):
        report.record(accusation)
    return Outcome(report, list(gang.refused), await _read_back(client, viewer, recording) | {"errors": errors})


async def _watch(address: str, recording: Path, on_air: asyncio.Task[None], piracy: asyncio.Task[None]) -> str:
    """Play the stream with stock ffmpeg until the broadcast ends. Returns whatever it complained of."""
    with ffmpeg.running("-xerror", "-i", address, "-c", "copy", ffmpeg.local(recording), "-f", "null", "-") as player:
        try:
            done, _ = await asyncio.wait([on_air, piracy], return_when=asyncio.FIRST_COMPLETED)
            if not any(task.exception() for task in done):
                await asyncio.wait([on_air])
        finally:
            on_air.cancel()
            piracy.cancel()
            ended = await asyncio.gather(on_air, piracy, return_exceptions=True)
        for failure in ended:
            if isinstance(failure, Exception):
                raise failure
        status = await asyncio.to_thread(player.process.wait, 60)
        return player.complaints()[-500:] or (f"exit status {status}" if status else "")


async def _read_back(client: Client, viewer: str, recording: Path) -> dict[str, Any]:
    seen = await asyncio.to_thread(list, ffmpeg.read_mark(recording))
    pattern = await client.pattern(EVENT, viewer, 0, _MAX_SEGMENTS + 1)
    return {
        "segments": len(seen),
        "tokens": 1,
        "gaps": seen[-1].segment - seen[0].segment + 1 - len(seen) if seen else 0,
        "wrong_variants": sum(each.symbol != pattern[each.segment] for each in seen),
    }
