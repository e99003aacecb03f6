"""`tracer edge`."""

import os
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tracer_service.cli.programs import run
from tracer_service.errors import UserError
from tracer_service.system.urls import DEFAULT_URL, split_listen

if TYPE_CHECKING:
    from tracer_service.protocol.tokens import TokenIssuer

app = typer.Typer()
_KEYS = ("token_mac_key", "token_pattern_key", "token_signing_key")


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
    from tracer_service.edge.addresses import Server, cdn_url
    from tracer_service.edge.files import EdgeSettings
    from tracer_service.edge.program import Edge, Settings
    from tracer_service.protocol import embedded_folder as directory
    from tracer_service.service.runtime.replica.config import Config, reveal

    url = url or (directory.addresses(embedded)["url"] if embedded else DEFAULT_URL)
    # As in `tracer serve`, an embedded folder supplies only the secrets that are not set otherwise.
    config = Config.load(listen=listen, **_secrets_in(embedded, *_unset("edge_token", *_KEYS)))
    config.require("edge_token", "token_pattern_key")
    host, port = split_listen(listen)
    if not port:
        raise UserError("nginx cannot choose its own port: give --listen a port other than 0")
    if "://" not in origin and Path(origin).is_file():
        raise UserError(f"{origin} is a file; --origin is the folder that holds a folder for each event")
    nginx = EdgeSettings(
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
        reply_cache=bool(cdn) and reply_cache,
        trusted_proxies=tuple(trusted_proxy or ()),
        forwarded_header=forwarded_header,
    )
    network_key = _network_key(network_key_file) if network_key_file else None
    run(Edge(Settings(nginx, url, write or state, not write, reporter_port, name, network_key)), also=signal.SIGQUIT)


def _network_key(file: Path) -> bytes:
    if len(key := file.read_bytes().strip()) < 32:
        raise UserError(f"{file} must hold at least 32 characters; make it with `openssl rand -hex 32`")
    return key


def _unset(*names: str) -> list[str]:
    """Return the settings among `names` that neither TRACER_NAME nor TRACER_NAME_FILE gives a value."""
    from tracer_service.service.runtime.replica.config import variable

    return [name for name in names if not any(os.environ.get(variable(name) + ending) for ending in ("", "_FILE"))]


def _secrets_in(folder: Path | None, *names: str) -> dict[str, str]:
    try:
        return {name: (folder / name).read_text().strip() for name in names if folder and (folder / name).exists()}
    except UnicodeDecodeError:
        raise UserError(f"a key or token in {folder} is not text") from None


def _other_issuer(given: str) -> "TokenIssuer":
    from pydantic import ValidationError

    from tracer_service.service.runtime.replica.config import Config

    key_id, _, folder = given.partition("=")
    # Pass every key explicitly, even as None, so that none is read from this process's environment.
    keys: dict[str, Any] = dict.fromkeys(_KEYS) | _secrets_in(Path(folder), *_KEYS)
    try:
        issuer = Config(**keys, token_key_id=key_id).token_issuer()
    except ValidationError as errors:
        raise UserError(f"--other-keys {given}: {errors.errors()[0]['msg'].removeprefix('Value error, ')}") from None
    if not issuer:
        raise UserError(f"--other-keys takes ID=DIR, for a folder with token_pattern_key and token_mac_key: {given}")
    return issuer
