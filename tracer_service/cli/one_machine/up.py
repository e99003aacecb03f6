"""`tracer up`."""

import asyncio
import os
import signal
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import urlencode

import typer

from tracer_service.cli import programs
from tracer_service.cli.options import EventName, asynchronous
from tracer_service.cli.output import note, warn_if_unproven
from tracer_service.cli.setup.plan import with_settings
from tracer_service.cli.stream.encode import Input, Insecure, Ladder, Loop, Programme
from tracer_service.errors import UserError
from tracer_service.system.urls import bracketed, local_host

if TYPE_CHECKING:
    from tracer_service.all_in_one.parts import Parts
    from tracer_service.protocol.client.api import Client

app = typer.Typer()
_NEW_EVENT = {"users": 10_000, "segment_seconds": 1}
_MASTER_PLAYLIST = "master.m3u8"


@dataclass(frozen=True)
class _Listener:
    host: str
    port: int

    def __str__(self) -> str:
        return f"{bracketed(self.host)}:{self.port}"

    @property
    def local(self) -> "_Listener":
        return _Listener(local_host(self.host), self.port)


@app.command()
@with_settings
@asynchronous
async def up(
    event: EventName,
    source: Input,
    embedded: Annotated[
        Path,
        typer.Option(metavar="DIR", envvar="TRACER_EMBEDDED", help="The folder for the data, secrets, video and logs."),
    ],
    settings: dict[str, Any],
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="For the console and the API.", show_default="127.0.0.1:8080, if free"),
    ] = None,
    edge_listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="For viewers.", show_default="127.0.0.1:8081, if free")
    ] = None,
    push: Annotated[
        bool, typer.Option("--push", help="Wait for your encoder to push to the address in INPUT.")
    ] = False,
    loop: Loop = False,
    ladder: Ladder = None,
    programme: Programme = None,
    insecure: Insecure = False,
    cdn: Annotated[list[str] | None, typer.Option(metavar="URL", help="A CDN that pulls from the edge.")] = None,
    allow_private: Annotated[
        bool, typer.Option("--allow-private", help="Let the watcher read pirates on private networks and this machine.")
    ] = False,
) -> None:
    """Run the service, the encoder, the origin, the edge and a watcher.

    The event is created if it is new: by default for 10,000 users, with segments of 1 second.
    """
    from tracer_service.all_in_one.parts import Parts
    from tracer_service.edge import nginx
    from tracer_service.protocol import embedded_folder as directory

    programs.require_video()
    nginx.executable()
    if "://" not in source and source != "-" and not Path(source).exists():
        raise UserError(f"there is no file {source}")
    if directory.in_use(folder := embedded.absolute()):
        raise UserError(f"{embedded} is in use by another tracer")
    service = _listener(listen or os.environ.get("TRACER_LISTEN"), 8080)
    edge, broker = _listener(edge_listen, 8081), _listener(os.environ.get("TRACER_MQTT_LISTEN"), 1883)
    folder.mkdir(0o700, parents=True, exist_ok=True)
    (folder / "logs").mkdir(exist_ok=True)
    (origin := folder / "origin").mkdir(exist_ok=True)
    url, encoded = f"http://{service.local}", folder / "encoded" / event
    parts = Parts(folder / "logs", os.environ | {"TRACER_EMBEDDED": str(folder), "TRACER_URL": url}, note)
    flags = {"--stay-live": True, "--listen": push, "--loop": loop, "--insecure": insecure}
    encoding = [flag for flag, is_given in flags.items() if is_given]
    encoding += [
        f"--{name}={value}" for name, value in (("ladder", ladder), ("programme", programme)) if value is not None
    ]
    serving = ["--listen", edge, "--state", folder / "edge", *(f"--cdn={each}" for each in cdn or ())]

    async def run() -> None:
        await stack.enter_async_context(parts.running("service", "serve", "--listen", service, "--mqtt-listen", broker))
        async with await _client(parts, url, folder) as client:
            await _ensure_event(client, event, settings)
            described = await client.event(event)
            first_head = described["head"]
            encoding.append(f"--segment-seconds={described['segment_seconds']}")
            for part in (
                parts.running("edge", "edge", "--origin", origin, *serving),
                parts.running("watcher", "watcher", "--origin", origin, *["--allow-private"] * allow_private),
                parts.running("origin", "origin", event, encoded / "a", encoded / "b", "--out", origin),
                parts.running("encoder", "encode", "--out", encoded, *encoding, "--", event, source, has_input=True),
            ):
                await stack.enter_async_context(part)
            _show_console(url, event, folder)
            await _until_on_air(parts, client, event, first_head, origin / event, edge.local)
            await _show_test_viewer(client, event, url, edge.local)
        await asyncio.Future()

    async with AsyncExitStack() as stack:
        running = asyncio.create_task(run())
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, running.cancel)
        with suppress(asyncio.CancelledError):
            await running
        note("Stopping.")


def _listener(given: str | None, usual_port: int) -> _Listener:
    """Choose the port once, so that a part keeps the same port when it is restarted."""
    from tracer_service.system.ports import LOOPBACK, free_port
    from tracer_service.system.urls import split_listen

    try:
        host, port = split_listen(given) if given else (LOOPBACK, usual_port)
        return _Listener(host, free_port(host, port))
    except (OSError, ValueError) as error:
        if given:
            raise UserError(f"cannot listen on {given}: {getattr(error, 'strerror', None) or error}") from None
        return _Listener(LOOPBACK, free_port())


async def _client(parts: "Parts", url: str, folder: Path) -> "Client":
    from tracer_service.protocol.client.api import Client
    from tracer_service.service.runtime.replica.config import Config, reveal

    async with Client(url, timeout=2) as anyone:
        while not await anyone.ready():
            await parts.pause()
    return Client(url, reveal(Config.load(embedded=folder).api_token) or (folder / "api_token").read_text().strip())


async def _ensure_event(client: "Client", event: str, settings: dict[str, Any]) -> None:
    existing = next((each for each in await client.events() if each["event"] == event), None)
    if existing is None:
        warn_if_unproven(await client.create_event(event, _NEW_EVENT | settings))
        return note(f"Created event {event}.")
    if existing["closed"]:
        raise UserError(f"event {event} is closed; choose another name")
    if differing := [name for name, value in settings.items() if existing.get(name) != value]:
        raise UserError(
            f"event {event} exists with {differing[0]} = {existing.get(differing[0])}; see `tracer events set`"
        )


def _show_console(url: str, event: str, folder: Path) -> None:
    print(f"The console:        {url}/console/#{urlencode({'event': event})}", flush=True)
    if (folder / "api_token").exists():
        print(f"Sign in with:       the token in {folder / 'api_token'}", flush=True)


async def _until_on_air(
    parts: "Parts", client: "Client", event: str, first_head: int | None, published: Path, edge: _Listener
) -> None:
    from tracer_service.system.ports import is_listening

    while not (
        (await client.event(event))["head"] != first_head
        and (published / _MASTER_PLAYLIST).exists()
        and is_listening(edge.host, edge.port)
    ):
        await parts.pause()
    parts.is_on_air = True


async def _show_test_viewer(client: "Client", event: str, url: str, edge: _Listener) -> None:
    from tracer_service.protocol.client.api import ApiError

    # Find a test viewer who can get a token, because an earlier run's viewer may have been disconnected.
    for user in (f"test-viewer-{number}" for number in count(1)):
        try:
            await client.enrol(event, [user])
            token = (await client.token(event, user, kind="session"))["token"]
            break
        except ApiError as error:
            if error.status != 403:
                return note(f"warning: the stream is on air, but there is no test viewer: {error}")
    stream = f"http://{edge}/{token}/{event}/{_MASTER_PLAYLIST}"
    print(f"Watch as {user}: {url}/console/player.html#{stream}")
    print(f"Their stream:       {stream}", flush=True)
    note("On air. To play a pirate, run `tracer-sim restream` with that stream's address. Ctrl-C stops everything.")
