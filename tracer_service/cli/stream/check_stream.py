"""`tracer check-stream`."""

from dataclasses import asdict
from typing import Annotated

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, remote_command
from tracer_service.cli.output import plain, print_json
from tracer_service.errors import UserError
from tracer_service.system.log import Log

app = typer.Typer()
log = Log(__name__)


@remote_command(app)
async def check_stream(
    event: EventName,
    manifest: Annotated[
        str,
        typer.Argument(help="The manifest's URL. Put {token} where the token goes, if not before the event's name."),
    ],
    remote: Remote,
    user: Annotated[
        list[str] | None, typer.Option(help="An account to watch as; give two.", show_default="it enrols two")
    ] = None,
    header: Annotated[str | None, typer.Option(help="Send the token in this header instead.")] = None,
    kind: Annotated[
        str | None, typer.Option(help="The kind of token: window or session.", show_default="window, with two variants")
    ] = None,
    offset: Annotated[
        int | None, typer.Option(help="The service's segment number minus the manifest's, counted from 0.")
    ] = None,
    timeout: Annotated[
        float, typer.Option(min=0, help="The time limit for following a live stream, in seconds.")
    ] = 180,
    as_json: AsJson = False,
) -> None:
    """Watch a stream as two accounts. Exits 1 unless their segments differ exactly where their patterns do."""
    from tracer_service.edge.stream_check.check import StreamCheck
    from tracer_service.edge.stream_check.viewer import with_placeholder

    url = with_placeholder(manifest, event, header)
    async with remote.client() as client, StreamCheck.opened(client, event, url, user, kind, header) as check:
        verdicts = await check.run(url, timeout, offset)
    if as_json:
        print_json({"renditions": list(map(asdict, verdicts))})
    for verdict in verdicts:
        if not as_json:
            print(plain(f"{verdict.rendition}: {verdict.cause}"))
        if verdict.sizes_differ:
            log.warning(f"in {verdict.rendition}, a segment's size reveals its variant; pad the variants to equal size")
    if failed := [each for each in verdicts if each.result != "traceable"]:
        raise UserError(f"{failed[0].rendition} is not shown to be traceable: {failed[0].cause}")
