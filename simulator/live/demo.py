"""The whole system on one machine: an embedded service, many viewers and a few pirates."""

import asyncio
from contextlib import AsyncExitStack
from pathlib import Path

from simulator.live import audience, busy_night, progress
from simulator.live.match import Match, Report
from simulator.pirates.scenario import Scenario
from simulator.rig import sandbox
from simulator.study import plots
from tracer_service.cli.output import note
from tracer_service.protocol.client.detector import Detector
from tracer_service.service.runtime.replica.config import reveal

EVENT, FEED = "demo", "pirate-tv"
DELAY = 20
_WATCHABLE_PACE = 0.06
_SMALLEST_CROWD = 1000


async def run(users: int, pirates: int, scheme: str, seed: int, plot: Path, watch: bool, as_json: bool) -> Report:
    scenario = Scenario(pirates, delay=DELAY)
    note("Starting a store, a broker and the service.")
    async with sandbox.service() as (replica, client), AsyncExitStack() as stack:
        settings = {"users": users, "scheme": scheme, "delay_segments": DELAY}
        busy = watch and users >= _SMALLEST_CROWD
        described = await client.create_event(EVENT, settings | ({"max_feeds": busy_night.FEEDS + 2} if busy else {}))
        accounts = await audience.recruit(client, described, FEED, pirates, seed)
        note(f"{users:,} viewers are enrolled, and {pirates} of them restream with a delay of {DELAY} segments.")
        detector = await stack.enter_async_context(Detector(replica.config.broker_address(), EVENT))
        match = Match(client, detector, Report(EVENT, FEED, accounts), scenario, seed)
        if busy:
            note(f"Their feed is {FEED}. {busy_night.FEEDS} more come and go, and some of those need an operator.")
            night = busy_night.BusyNight(client, detector, EVENT, users, accounts)
            await night.open()
            background = asyncio.create_task(night.play(lambda: match.report.segments))
            stack.callback(background.cancel)
        if watch:
            note(f"Console: {replica.url}/console/#event={EVENT}&feed={FEED}&token={reveal(replica.config.api_token)}")
        report = await progress.watch(match, _WATCHABLE_PACE if watch else 0.0)
        title = f"{pirates} pirates among {users:,} users, scheme {scheme}"
        plots.save_feed(await client.paths(EVENT, FEED), title, plot)
        progress.print_report(report, as_json, plot=str(plot))
        if watch:
            note("The console stays up until you press Ctrl-C.")
            await (background if busy else asyncio.Event().wait())
    return report
