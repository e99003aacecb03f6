"""`tracer origin`."""

from pathlib import Path
from typing import Annotated

import typer

from tracer_service.cli import programs
from tracer_service.cli.options import EventName, MetricsAddress, Mqtt, Remote, with_remote
from tracer_service.errors import UserError
from tracer_service.system.urls import split_listen
from tracer_service.tracing.settings import MAX_VARIANTS

app = typer.Typer()
ArchiveHours = Annotated[
    float | None,
    typer.Option(
        min=0,
        max=24 * 366,
        metavar="N",
        help="Keep a small rendition for this long, to read recordings after the match. 0 deletes the archive.",
        show_default="as before, or none",
    ),
]


@app.command()
@with_remote
def origin(
    event: EventName,
    out: Annotated[str, typer.Option(metavar="DIR", help="The edge's origin; this writes DIR/EVENT/.")],
    remote: Remote,
    a_dir: Annotated[
        str | None, typer.Argument(metavar="[A]", help="Variant A: the packager's folder, or its manifest's address.")
    ] = None,
    b_dir: Annotated[str | None, typer.Argument(metavar="[B]", help="Variant B, likewise.")] = None,
    further: Annotated[
        list[str] | None, typer.Argument(metavar="[C ...]", help="The event's further variants, in order.")
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Instead of A and B: take uploads here, under /a/, /b/ and so on."),
    ] = None,
    spare: Annotated[
        list[str] | None,
        typer.Option(metavar="DIR_OR_URL", help="A spare packager to change to. Give one for each variant, A first."),
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Publish what is there, and stop.")] = False,
    first_segment: Annotated[int, typer.Option(min=0, help="The lowest segment number to use.")] = 0,
    patience: Annotated[float, typer.Option(min=0.1, help="Seconds to wait for a late variant.")] = 3.0,
    mqtt: Mqtt = None,
    keep_seconds: Annotated[
        float | None,
        typer.Option(min=0, help="How long video stays on disk for `tracer watch`.", show_default="as before, or 360"),
    ] = None,
    archive_hours: ArchiveHours = None,
    metrics: MetricsAddress = None,
) -> None:
    """Follow a packager's variants: pair and pad the segments, write the manifests, and publish the head."""
    from tracer_service.origin.program import ADDRESS, Origin, Settings, Uploads

    if ADDRESS.match(out):
        raise UserError("--out must be a folder on this machine, not an address; a web server can serve that folder")
    places = [place for place in (a_dir, b_dir, *(further or ())) if place]
    if len(places) not in ([0] if listen else range(2, MAX_VARIANTS + 1)):
        raise UserError("give a folder or an address for each variant, A and B first, or else --listen HOST:PORT")
    if listen and once:
        raise UserError("--once cannot go with --listen, as nothing has been uploaded yet")
    packager = Uploads(*_upload_settings(listen)) if listen else places
    settings = Settings(
        event,
        Path(out),
        packager,
        once,
        first_segment,
        patience,
        keep_seconds,
        mqtt,
        metrics,
        spare or (),
        archive_hours,
    )
    programs.run(Origin(settings, remote), at_once=once)


def _upload_settings(listen: str) -> tuple[tuple[str, int], str]:
    from tracer_service.service.runtime.replica.config import Config, reveal

    if not (password := reveal(Config.load().ingest_password)):
        raise UserError("--listen needs a password for the packager: set TRACER_INGEST_PASSWORD")
    try:
        return split_listen("" if "/" in listen else listen), password
    except ValueError as error:
        raise UserError(f"--listen {error}") from None
