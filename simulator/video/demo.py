"""A live match with real video and real servers: marked, played, re-encoded by a pirate, read back and cut off."""

import asyncio
import tempfile
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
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
from simulator.video.chains import Chain, Stage
from simulator.video.pirates import Pirates
from tracer_service.cli.output import note, progress
from tracer_service.protocol.client.api import Client

EVENT, FEED = "match", "pirate-tv"
_MAX_SEGMENTS = 2000


@dataclass(frozen=True)
class Scenario:
    users: int
    pirates: int
    attack: str = "interleaving"
    seed: int = 0
    # How many seconds of video the pirate's playlist holds when the detector starts.
    head_start: int = 1
    variants: int = 2


@dataclass(frozen=True)
class Outcome:
    report: Report
    # For each account, the seconds from the detector's start to the edge's first 403.
    refused_by_edge: dict[str, float]
    # What the honest viewer's player received, as read back from its recording.
    honest: dict[str, Any]

    @property
    def succeeded(self) -> bool:
        traced = not self.report.at_large and not self.report.innocents
        undisturbed = self.honest["segments"] and not any(
            self.honest[name] for name in ("gaps", "wrong_variants", "errors")
        )
        return bool(traced and sorted(self.refused_by_edge) == sorted(self.report.pirates) and undisturbed)


async def run(
    scenario: Scenario, new_chain: Callable[[Stage], Chain], afterwards: Callable[[Stage], None] = lambda _: None
) -> Outcome:
    """Play the match. `afterwards` is called before the match's files are deleted."""
    for name in ("ffmpeg", "redis-server", "mosquitto"):
        program(name)
    require_nginx()
    note("Starting Redis, Mosquitto, the service, `tracer edge` and `tracer origin`.")
    async with AsyncExitStack() as stack:
        servers = stack.enter_context(deployment(Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        stage = _stage(servers, scenario.variants)
        chain = new_chain(stage)
        edge = stack.enter_context(Edge(stage.folder / "edge", stage.origin, servers.replicas[0]))
        client = await stack.enter_async_context(servers.replicas[0].client())
        described = await client.create_event(
            EVENT, {"users": scenario.users, "segment_seconds": chain.segment_seconds, "variants": scenario.variants}
        )
        viewer, *accounts = await audience.recruit(client, described, FEED, scenario.pirates + 1, scenario.seed)

        async def address(user: str) -> str:
            # Use a session token, because a stock player cannot renew a window token.
            return f"{edge.url}/{(await client.token(EVENT, user, kind='session'))['token']}/{EVENT}"

        stolen = {user: await address(user) for user in accounts}
        pirates = stack.enter_context(Pirates(stolen, scenario.attack, scenario.seed, stage.folder / "pirate"))
        match = _Match(stage, chain, pirates, client, Report(EVENT, FEED, accounts))
        outcome = await match.play(viewer, await address(viewer), scenario.head_start)
        afterwards(stage)
        return outcome


def _stage(servers: Deployment, variants: int) -> Stage:
    service = servers.replicas[0]
    variables = {
        role: environment(url=service.url, api_token=service.settings["read_token"], mqtt=servers.broker.url(role))
        for role in ("packager", "detector")
    }
    return Stage(EVENT, FEED, servers.directory, variables, variants)


class _Match:
    def __init__(self, stage: Stage, chain: Chain, pirates: Pirates, client: Client, report: Report) -> None:
        self._stage, self._chain, self._pirates, self._client, self._report = stage, chain, pirates, client, report
        self._tasks: list[asyncio.Task[None]] = []

    async def play(self, viewer: str, address: str, head_start: int) -> Outcome:
        chain, pirates, report = self._chain, self._pirates, self._report
        stop, recording, began = asyncio.Event(), self._stage.folder / "honest.ts", time.monotonic()
        on_air = asyncio.create_task(chain.broadcast(stop))
        self._tasks.append(on_air)
        try:
            await self._until((self._stage.origin / EVENT / chain.manifest).exists)
            watching = "-xerror", "-live_start_index", 0, "-i", f"{address}/{chain.manifest}"
            with ffmpeg.running(*watching, "-c", "copy", ffmpeg.local(recording), "-f", "null", "-") as player:
                with ffmpeg.running(*pirates.ffmpeg_arguments(chain.playlist)) as restreamer:
                    await self._until((pirates.folder / f"live{head_start - 1}.ts").exists, restreamer)
                    detecting_since = time.monotonic()
                    self._tasks.append(asyncio.create_task(chain.detect(pirates)))
                    await self._until(lambda: not pirates.active, restreamer)
                stop.set()
                await on_air
                status = await asyncio.to_thread(player.process.wait, 60)
                errors = player.complaints()[-500:] or (f"exit status {status}" if status else "")
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
        report.seconds = round(time.monotonic() - began, 1)
        report.tainted = (await self._client.feed(EVENT, FEED))["tainted"]
        for accusation in await self._client.accusations(EVENT):
            report.record(accusation)
        refused = {user: round(when - detecting_since, 1) for user, when in pirates.refused.items()}
        return Outcome(report, refused, await self._read_back(viewer, recording) | {"errors": errors})

    async def _until(self, condition: Callable[[], bool], restreamer: ffmpeg.Ffmpeg | None = None) -> None:
        """Wait until the condition holds, or the match reaches _MAX_SEGMENTS. Raise if any part of the match fails."""
        report = self._report
        with progress(transient=True) as bar:
            shown = bar.add_task("Pirates refused by the edge", total=len(report.pirates), detail="")
            while not condition() and report.segments < _MAX_SEGMENTS:
                for task in filter(asyncio.Task.done, self._tasks):
                    task.result()
                if restreamer and restreamer.process.poll() is not None and self._pirates.active:
                    raise ChildProcessError(f"the pirate's ffmpeg stopped: {restreamer.complaints()[-300:]}")
                head = (await self._client.event(EVENT))["head"]
                report.segments = 0 if head is None else head + 1
                bar.update(shown, completed=len(self._pirates.refused), detail=f"segment {report.segments:,}")
                await asyncio.sleep(0.2)

    async def _read_back(self, viewer: str, recording: Path) -> dict[str, Any]:
        seen = await asyncio.to_thread(self._chain.read_back, recording)
        pattern = await self._client.pattern(EVENT, viewer, 0, 2 * _MAX_SEGMENTS)
        return {
            "segments": len(seen),
            "tokens": 1,
            "gaps": seen[-1].segment - seen[0].segment + 1 - len(seen) if seen else 0,
            "wrong_variants": sum(each.symbol != pattern[each.segment] for each in seen),
        }
