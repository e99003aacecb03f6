"""`tracer watcher`."""

import os
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Annotated

import typer

from tracer_service.cli import programs
from tracer_service.cli.options import MetricsAddress, Mqtt, Remote, remote_command
from tracer_service.cli.output import note
from tracer_service.cli.pirates.watch_options import Keys, OriginPlace, keys
from tracer_service.errors import UserError
from tracer_service.system.metrics import served
from tracer_service.watcher.metrics import of_watcher

app = typer.Typer()
_SOURCES_A_CORE = 10


@remote_command(app)
async def watcher(
    origin: OriginPlace,
    remote: Remote,
    allow_private: Annotated[
        bool, typer.Option("--allow-private", help="Also read addresses on private networks and on this machine.")
    ] = False,
    most_sources: Annotated[
        int | None, typer.Option(min=1, max=1000, help="How many sources to read at once.", show_default="10 a core")
    ] = None,
    cache_megabytes: Annotated[int, typer.Option(min=1, help="The cache for each event's decoded originals.")] = 2048,
    memory_megabytes: Annotated[
        int | None, typer.Option(min=1, help="The memory for all sources.", show_default="3/4 of the machine's")
    ] = None,
    disk_megabytes: Annotated[int, typer.Option(min=1, help="The disk space for all sources' downloads.")] = 8192,
    cores: Annotated[float | None, typer.Option(min=0.1, help="The CPU for all sources.", show_default="all")] = None,
    key: Keys = None,
    mqtt: Mqtt = None,
    metrics: MetricsAddress = None,
) -> None:
    """Read the pirates' addresses that operators add in the console or with `tracer sources add`."""
    programs.require_video()
    # The reader's matrices are small, and idle BLAS threads would spin on every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Use Linux's batch scheduling. The sources' threads and decoders then interrupt each other less often, and so keep
    # more of their data in the CPU's caches.
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    with programs.importing():
        from tracer_service.service.runtime.replica.config import Config, reveal
        from tracer_service.watcher.budget import Limits
        from tracer_service.watcher.origin import Origin
        from tracer_service.watcher.usage import MACHINE_BYTES
        from tracer_service.watcher.watcher import Settings, Watcher

    # Check --origin now, so that a typo is reported at start-up instead of when the first source arrives.
    Origin(origin, "", [])
    file = remote.embedded and remote.embedded / "watcher_token"
    token = reveal(Config.load().watcher_token) or (file.read_text().strip() if file and file.exists() else "")
    if not token and not remote.token:
        raise UserError("no token: set TRACER_WATCHER_TOKEN to the service's watcher token, or give --embedded DIR")
    if not token:
        note("warning: running with the admin token. A watcher handles hostile input; give it TRACER_WATCHER_TOKEN.")
    remote = replace(remote, token=token or remote.token)
    most = most_sources or min(_SOURCES_A_CORE * (os.cpu_count() or 1), 1000)
    memory = memory_megabytes << 20 if memory_megabytes else 0.75 * MACHINE_BYTES
    limits = Limits(memory, disk_megabytes << 20, cores or os.cpu_count() or 1)
    settings = Settings(origin, most, cache_megabytes << 20, allow_private, keys(key), limits)
    async with remote.client() as client:
        running = Watcher(settings, client, partial(remote.broker, mqtt), note)
        with served(metrics, partial(of_watcher, running, most)):
            note(f"Watcher {running.name} is waiting for sources, and takes up to {most:,}.")
            await running.run(programs.stop_on_signals())
