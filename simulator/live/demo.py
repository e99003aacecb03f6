"""The whole system on one machine: an embedded service, a crowd of viewers and a few pirates."""

import asyncio
from pathlib import Path

from simulator.live import audience, progress
from simulator.live.match import Match, Report
from simulator.pirates.scenario import Scenario
from simulator.rig import sandbox
from simulator.study import plots
from tracer_service.cli.output import note
from tracer_service.client.detector import Detector
from tracer_service.runtime.replica.config import reveal

EVENT, FEED = "demo", "pirate-tv"
DELAY = 20
_WATCHABLE_PACE = 0.06


async def run(users: int, pirates: int, scheme: str, seed: int, plot: Path, watch: bool, as_json: bool) -> Report:
    scenario = Scenario(pirates, delay=DELAY)
    note("Starting a store, a broker and the service. The first start also compiles the kernels.")
    async with sandbox.service() as (replica, client):
        described = await client.create_event(EVENT, {"users": users, "scheme": scheme, "delay_segments": DELAY})
        accounts = await audience.recruit(client, described, FEED, pirates, seed)
        note(f"{users:,} viewers are enrolled, and {pirates} of them restream with a delay of {DELAY} segments.")
        if watch:
            note(f"Console: {replica.url}/console/#token={reveal(replica.config.api_token)}")
        async with Detector(replica.config.broker_address(), EVENT) as detector:
            match = Match(client, detector, Report(EVENT, FEED, accounts), scenario, seed)
            report = await progress.watch(match, _WATCHABLE_PACE if watch else 0.0)
        title = f"{pirates} pirates among {users:,} users, scheme {scheme}"
        plots.save_feed(await client.paths(EVENT, FEED), title, plot)
        progress.print_report(report, as_json, plot=str(plot))
        if watch:
            note("The console stays up until you press Ctrl-C.")
            await asyncio.Event().wait()
    return report
