"""`tracer watch` and `tracer watcher`."""

import json
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tracer_service.cli import programs
from tracer_service.cli.options import EventName, MetricsAddress, Mqtt, Remote, with_remote
from tracer_service.cli.output import note, status_line
from tracer_service.errors import UserError
from tracer_service.system.log import Log

if TYPE_CHECKING:
    from tracer_service.tracing.feed.detection import Detection
    from tracer_service.watcher.content_keys import ContentKeys
    from tracer_service.watcher.reading import Status

app, log = typer.Typer(), Log(__name__)
_SOURCES_A_CORE = 50
OriginPlace = Annotated[
    str, typer.Option(metavar="DIR_OR_URL", help="The folder that `tracer origin` writes, or its URL.")
]
Headers = Annotated[
    list[str] | None,
    typer.Option(metavar="'NAME: VALUE'", help="Send this header to the pirate's server. May be repeated."),
]
Insecure = Annotated[bool, typer.Option("--insecure", help="Accept a pirate's certificate that is not valid.")]
Keys = Annotated[list[Path] | None, typer.Option(metavar="FILE", help="The originals' AES-128 key or DRM content key.")]
KeysFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The originals' DRM keys, as lines of KID:KEY or as CPIX.")
]


@app.command()
@with_remote
def watch(
    event: EventName,
    feed: Annotated[str, typer.Argument(metavar="FEED", help="A name of your choice for this pirate's stream.")],
    pirate: Annotated[
        str, typer.Argument(metavar="URL_OR_FILE", help="HLS, DASH, MPEG-TS or FLV over HTTP; RTMP; SRT; or a file.")
    ],
    origin: OriginPlace,
    remote: Remote,
    header: Headers = None,
    insecure: Insecure = False,
    key: Keys = None,
    keys: KeysFile = None,
    once: Annotated[bool, typer.Option("--once", help="Read what is there at full speed, and stop.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print JSON Lines, and publish nothing.")] = False,
    mqtt: Mqtt = None,
) -> None:
    """Read the watermark in a pirate's stream or recording, and publish the detections."""
    _prepare()
    with programs.importing():
        from tracer_service.protocol.bus import topics
        from tracer_service.watcher.job import Feed, Settings, Watch

    topics.check_feed_name(feed)
    settings = Settings(event, pirate, origin, headers(header), _keys(key, keys), once, insecure)
    with status_line() as show:
        to = _print if dry_run else Feed(feed, remote, mqtt)
        program = Watch(settings, to, lambda status: show(_in_words(status)))
        programs.run(program)
    note(f"Finished: {_counts(program.status)}.")


@app.command()
@with_remote
def watcher(
    origin: OriginPlace,
    remote: Remote,
    allow_private: Annotated[
        bool, typer.Option("--allow-private", help="Also read addresses on private networks and on this machine.")
    ] = False,
    most_sources: Annotated[
        int | None,
        typer.Option(
            min=1, max=1000, help="How many sources to watch, not counting dead ones.", show_default="50 a core"
        ),
    ] = None,
    cache_megabytes: Annotated[int, typer.Option(min=1, help="The cache for each event's decoded originals.")] = 2048,
    memory_megabytes: Annotated[
        int | None, typer.Option(min=1, help="The memory for all sources.", show_default="3/4 of the machine's")
    ] = None,
    disk_megabytes: Annotated[int, typer.Option(min=1, help="The disk space for all sources' downloads.")] = 8192,
    cores: Annotated[
        float | None, typer.Option(min=0.1, help="The CPU for the watcher and its sources.", show_default="all")
    ] = None,
    key: Keys = None,
    keys: KeysFile = None,
    mqtt: Mqtt = None,
    metrics: MetricsAddress = None,
) -> None:
    """Read the pirates' addresses that operators add in the console or with `tracer sources add`."""
    _prepare()
    with programs.importing():
        from tracer_service.watcher.budget import MACHINE_BYTES, Limits
        from tracer_service.watcher.watcher import Settings, Watcher

    most = most_sources or min(_SOURCES_A_CORE * (os.cpu_count() or 1), 1000)
    memory = memory_megabytes << 20 if memory_megabytes else 0.75 * MACHINE_BYTES
    limits = Limits(memory, disk_megabytes << 20, cores or os.cpu_count() or 1)
    settings = Settings(origin, most, cache_megabytes << 20, allow_private, _keys(key, keys), limits, mqtt, metrics)
    programs.run(Watcher(settings, _with_watcher_token(remote)))


def _prepare() -> None:
    programs.require_video()
    # The reader's matrices are small, and idle BLAS threads would spin on every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _with_watcher_token(remote: Remote) -> Remote:
    from tracer_service.service.runtime.replica.config import Config, reveal

    file = remote.embedded and remote.embedded / "watcher_token"
    token = reveal(Config.load().watcher_token) or (
        file.read_text(errors="replace").strip() if file and file.exists() else ""
    )
    if not token and not remote.token:
        raise UserError("no token: set TRACER_WATCHER_TOKEN to the service's watcher token, or give --embedded DIR")
    if not token:
        log.warning("running with the admin token. A watcher handles hostile input; give it TRACER_WATCHER_TOKEN.")
    return replace(remote, token=token or remote.token)


def headers(given: list[str] | None) -> dict[str, str]:
    return dict(map(_header, given or ()))


def _keys(files: list[Path] | None, by_id: Path | None) -> "ContentKeys":
    from tracer_service.watcher.content_keys import ContentKeys

    return ContentKeys(list(map(_key, files or ())), by_id)


def _header(given: str) -> tuple[str, str]:
    # The value is not quoted in the error, since it may be a password.
    if not (found := re.fullmatch(r"([\w!#$%&'*+.^`|~-]+):[ \t]*([^\r\n\0]*)", given.strip(), re.ASCII)):
        raise UserError("--header takes a name, a colon and a value on one line, such as 'Referer: https://a.example/'")
    return found[1], found[2]


def _key(file: Path) -> bytes:
    with file.open("rb") as opened:
        content = opened.read(100)
    with suppress(ValueError):
        key = content if len(content) == 16 else bytes.fromhex(content.decode("utf-8-sig").strip().removeprefix("0x"))
        if len(key) == 16:
            return key
    raise UserError(f"{file} is not a key, which is 16 bytes or 32 hexadecimal digits")


def _print(detections: "list[Detection]") -> None:
    from tracer_service.protocol.bus.messages import from_detection

    print(*(json.dumps(from_detection(each)) for each in detections), sep="\n", flush=True)


def _counts(status: "Status") -> str:
    return f"{status.counts['read']:,} segments read, {status.counts['erased']:,} unreadable"


def _in_words(status: "Status") -> str:
    delay = "" if status.delay_seconds is None else f", {status.delay_seconds:.0f} s behind the origin"
    return f"{status.phase.replace('-', ' ').capitalize()}: {_counts(status)}{delay}."
