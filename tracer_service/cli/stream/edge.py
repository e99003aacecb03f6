"""`tracer edge`."""

import hmac
import os
import shlex
import signal
import socket
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tracer_service.cli.output import note
from tracer_service.errors import UserError
from tracer_service.system.urls import DEFAULT_URL

if TYPE_CHECKING:
    from tracer_service.protocol.tokens import TokenIssuer

app = typer.Typer()
_KEYS = ("token_mac_key", "token_pattern_key", "token_signing_key")
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT)


@app.command()
def edge(
    origin: Annotated[str, typer.Option(metavar="DIR_OR_URL", help="The origin, which has a folder for each event.")],
    listen: Annotated[str, typer.Option(help="HOST:PORT for viewers.")] = "127.0.0.1:8081",
    cdn: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="A CDN that pulls from this edge; repeat it for several.")
    ] = None,
    reply_cache: Annotated[
        bool, typer.Option(help="With --cdn, answer repeated requests from a cache. It needs nginx's Lua module.")
    ] = True,
    write: Annotated[Path | None, typer.Option(metavar="DIR", help="Write nginx's files here; do not run it.")] = None,
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder for the revocation lists and the cache.",
            show_default="~/.local/state/tracer",
        ),
    ] = None,
    unmarked: Annotated[str | None, typer.Option(metavar="REGEX", help="More files that need no WMPaceInfo.")] = None,
    marked: Annotated[str | None, typer.Option(metavar="REGEX", help="The only files that need WMPaceInfo.")] = None,
    position_cycle: Annotated[
        int, typer.Option(min=8, max=32_768, help="After how many segments a third-party origin's positions wrap.")
    ] = 32_768,
    other_keys: Annotated[
        list[str] | None, typer.Option(metavar="ID=DIR", help="Also accept tokens made with the keys in this folder.")
    ] = None,
    cache_megabytes: Annotated[int, typer.Option(min=1, help="The size of the cache for a remote origin.")] = 2048,
    workers: Annotated[int | None, typer.Option(min=1, help="nginx's workers.", show_default="one a core")] = None,
    name: Annotated[
        str | None, typer.Option(help="This edge's name in alerts. No two may share one.", show_default="HOSTNAME:PORT")
    ] = None,
    trusted_proxy: Annotated[
        list[str] | None,
        typer.Option(metavar="NETWORK", help="A proxy whose header gives the viewer's address; repeat it for several."),
    ] = None,
    forwarded_header: Annotated[
        str, typer.Option(metavar="NAME", help="The header that a trusted proxy sets.")
    ] = "X-Forwarded-For",
    network_key_file: Annotated[
        Path | None, typer.Option(help="A secret for hashing networks. Give it to every edge, but not the service.")
    ] = None,
    reporter_port: Annotated[
        int | None,
        typer.Option(min=1, max=65_535, help="The UDP port for nginx's log. With --write, stay running to report."),
    ] = None,
    url: Annotated[
        str | None, typer.Option(envvar="TRACER_URL", help="The service's address.", show_default=DEFAULT_URL)
    ] = None,
    embedded: Annotated[
        Path | None, typer.Option(envvar="TRACER_EMBEDDED", help="Take the address and secrets from this folder.")
    ] = None,
) -> None:
    """Run nginx as the A/B edge. It reads TRACER_EDGE_TOKEN and the TRACER_TOKEN_* keys, or --embedded."""
    from tracer_service.edge import files, nginx
    from tracer_service.edge import process as edge_process
    from tracer_service.edge.addresses import Server, cdn_url
    from tracer_service.edge.reporter import Reporter
    from tracer_service.edge.request_log import RequestLog
    from tracer_service.protocol import embedded_folder as directory
    from tracer_service.protocol.client.api import Client
    from tracer_service.protocol.reports import edge_name
    from tracer_service.service.runtime.replica.config import Config, reveal
    from tracer_service.system.urls import split_listen

    url = url or (directory.addresses(embedded)["url"] if embedded else DEFAULT_URL)
    # As in `tracer serve`, an embedded folder supplies only the secrets that are not set otherwise.
    config = Config.load(listen=listen, **_secrets_in(embedded, *_unset("edge_token", *_KEYS)))
    config.require("edge_token", "token_pattern_key")
    host, port = split_listen(listen)
    if not port:
        raise UserError("nginx cannot choose its own port: give --listen a port other than 0")
    if "://" not in origin and Path(origin).is_file():
        raise UserError(f"{origin} is a file; --origin is the folder that holds a folder for each event")
    settings = files.EdgeSettings(
        Server.parse(origin, "--origin") if "://" in origin else Path(origin),
        host,
        port,
        Server.parse(url, "the service's address"),
        reveal(config.edge_token),
        [*filter(None, [config.token_issuer()]), *map(_other_issuer, other_keys or ())],
        unmarked,
        marked,
        cache_megabytes,
        workers,
        position_cycle,
        tuple(map(cdn_url, cdn or ())),
        reply_cache=bool(cdn) and reply_cache and nginx.has_lua(),
        trusted_proxies=tuple(trusted_proxy or ()),
        forwarded_header=forwarded_header,
    )
    name = edge_name(name or f"{socket.gethostname()}:{port}")
    network_key = _network_key(network_key_file) if network_key_file else _derived(settings.edge_token, "networks")
    if not os.geteuid():
        note("warning: nginx's workers will run as root; outside a container, run the edge under its own account")
    if cdn and reply_cache and not settings.reply_cache:
        note(f"warning: without nginx's Lua module, this edge serves far fewer viewers; {nginx.INSTALL_LUA}")
    if write and not reporter_port:
        note("warning: without --reporter-port, the service neither sees this edge nor notices its shared links")
        return _say_how_to_start(files.write(settings, write))
    if not write:
        nginx.executable()
    _check_edge_token(url, settings.edge_token)
    if isinstance(settings.origin, Path) and not settings.origin.is_dir():
        note(f"warning: there is no folder {origin} yet, so every file is a 404")
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    folder = write or state or home / f"tracer/edge-{host}-{port}"
    log = RequestLog(reporter_port or 0, _derived(settings.edge_token, "request log")[:12].hex())
    settings = replace(settings, log=log.address)
    reporter = Reporter(name, settings, folder, log, network_key, note)
    if write:
        # Block these signals before the reporter's thread starts, so that only `sigwait` receives them.
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        _say_how_to_start(files.write(settings, write))
    with reporter.running(Client(url, settings.edge_token)):
        if write:
            signal.sigwait(_STOP_SIGNALS)
        else:
            edge_process.run(settings, folder, note)


def _say_how_to_start(configuration: Path) -> None:
    note(f"Start the edge with: nginx -e stderr -c {shlex.quote(str(configuration))} -g 'daemon off;'")


def _derived(edge_token: str, purpose: str) -> bytes:
    return hmac.digest(edge_token.encode(), purpose.encode(), "sha256")


def _network_key(file: Path) -> bytes:
    if len(key := file.read_bytes().strip()) < 32:
        raise UserError(f"{file} must hold at least 32 characters; make it with `openssl rand -hex 32`")
    return key


def _unset(*names: str) -> list[str]:
    """Return the settings among `names` that neither TRACER_NAME nor TRACER_NAME_FILE gives a value."""
    from tracer_service.service.runtime.replica.config import variable

    return [name for name in names if not any(os.environ.get(variable(name) + ending) for ending in ("", "_FILE"))]


def _secrets_in(folder: Path | None, *names: str) -> dict[str, str]:
    return {name: (folder / name).read_text().strip() for name in names if folder and (folder / name).exists()}


def _other_issuer(given: str) -> "TokenIssuer":
    from tracer_service.service.runtime.replica.config import Config

    key_id, _, folder = given.partition("=")
    # Pass every key explicitly, even as None, so that none is read from this process's environment.
    keys: dict[str, Any] = dict.fromkeys(_KEYS) | _secrets_in(Path(folder), *_KEYS)
    issuer = Config(**keys, token_key_id=key_id).token_issuer()
    if not issuer:
        raise UserError(f"--other-keys takes ID=DIR, for a folder with token_pattern_key and token_mac_key: {given}")
    return issuer


def _check_edge_token(url: str, token: str) -> None:
    """Fail early on a wrong token. The edge would otherwise look healthy, but never learn of a disconnect."""
    import asyncio

    from tracer_service.protocol.client.api import ApiError, Client

    async def ask() -> None:
        async with Client(url, token, timeout=3) as client:
            await client.revocations("_")

    try:
        asyncio.run(ask())
    except ApiError as error:
        if error.status in (401, 403):
            raise UserError(f"the service at {url} refuses TRACER_EDGE_TOKEN") from None
        if error.status != 404:
            note(f"warning: no disconnect takes effect until the service answers: {error}")
