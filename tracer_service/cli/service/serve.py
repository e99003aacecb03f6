"""`tracer serve` and `tracer doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from tracer_service.cli import programs
from tracer_service.cli.options import AsJson, asynchronous
from tracer_service.cli.output import print_json
from tracer_service.errors import UserError
from tracer_service.system.log import Log, print_messages
from tracer_service.system.urls import DEFAULT_LISTEN

app = typer.Typer()
Redis = Annotated[str | None, typer.Option(help="redis://host:port, rediss://... or redis+sentinel://hosts/service.")]
Broker = Annotated[str | None, typer.Option(help="mqtt://host:port or mqtts://...")]
WaitReplicas = Annotated[
    int | None, typer.Option(help="Redis replicas that must confirm each write.", show_default="0")
]


@app.command()
def serve(
    embedded: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Run a bundled store and broker, with their data in this folder.")
    ] = None,
    redis: Redis = None,
    mqtt: Broker = None,
    listen: Annotated[str | None, typer.Option(help="HOST:PORT for HTTP.", show_default=DEFAULT_LISTEN)] = None,
    mqtt_listen: Annotated[
        str | None,
        typer.Option(help="HOST:PORT for the embedded broker.", show_default="127.0.0.1:1883, if free"),
    ] = None,
    wait_replicas: WaitReplicas = None,
    memory_limit: Annotated[str | None, typer.Option(help="Memory for scores.", show_default="8GiB")] = None,
    threads: Annotated[
        int | None, typer.Option(help="Threads that share one pass over the users.", show_default="1")
    ] = None,
    log_level: Annotated[str | None, typer.Option(help="debug, info, warning or error.", show_default="info")] = None,
) -> None:
    """Run the service. Every option is also a TRACER_* variable; docs/operating/deployment.md has the rest."""
    flags = dict(locals())
    from tracer_service.service.runtime.replica.config import Config, warnings_about

    config = Config.load(**flags)
    print_messages(config.log_level, as_json=True)
    for warning in warnings_about(config):
        Log(__name__).warning(warning)
    from tracer_service.service.web.server import Server

    programs.run(Server(config))


@app.command()
@asynchronous
async def doctor(
    redis: Redis = None,
    mqtt: Broker = None,
    embedded: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder of a running embedded service.")
    ] = None,
    wait_replicas: WaitReplicas = None,
    as_json: AsJson = False,
) -> None:
    """Check Redis and the broker for settings that can lose data. Exits 1 if there are any."""
    from tracer_service.service.runtime.doctor import examine
    from tracer_service.service.runtime.embedded.servers import running_in
    from tracer_service.service.runtime.replica.config import Config, warnings_about

    config = Config.load(redis=redis, mqtt=mqtt, embedded=embedded, wait_replicas=wait_replicas)
    if config.embedded:
        config = running_in(config.embedded, config)
    if not config.redis and not config.mqtt:
        raise UserError("name what to examine: --redis, --mqtt or both, or --embedded DIR")
    diagnosis = await examine(config)
    diagnosis.notes += warnings_about(config)
    if as_json:
        print_json(vars(diagnosis))
    else:
        print("\n".join(f"problem: {problem}" for problem in diagnosis.problems) or "No problem found.")
        for note in diagnosis.notes:
            print(f"note: {note}")
        if config.mqtt:
            print(
                "Not visible over MQTT: whether the broker keeps its queue across a restart. "
                "See docs/operating/durability.md."
            )
    raise typer.Exit(bool(diagnosis.problems))
