"""`tracer backup` and `tracer restore`."""

import gzip
import os
import zlib
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Annotated

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, remote_command
from tracer_service.cli.output import drafted, note, print_fields
from tracer_service.cli.setup.events import print_event
from tracer_service.errors import UserError

app = typer.Typer()
_GZIP = b"\x1f\x8b"


@remote_command(app)
async def backup(
    event: EventName,
    file: Annotated[Path, typer.Argument(help="The file to write.")],
    remote: Remote,
    as_json: AsJson = False,
) -> None:
    """Save a whole event, even during a match. Its key stays encrypted under the master key."""
    with drafted(file) as draft:
        draft.touch(0o600)
        async with remote.client() as client:
            with draft.open("wb") as raw:
                with gzip.GzipFile("", "wb", 1, raw, mtime=0) as packed:
                    async for chunk in client.backup(event):
                        packed.write(chunk)
                raw.flush()
                os.fsync(raw.fileno())
    print_fields({"event": event, "file": str(file), "bytes": file.stat().st_size}, as_json)


@remote_command(app)
async def restore(
    file: Annotated[Path, typer.Argument(help="A file that `tracer backup` wrote.")],
    remote: Remote,
    source_master_key: Annotated[
        str | None,
        typer.Option(envvar="TRACER_SOURCE_MASTER_KEY", help="The backup's master key, if not this service's."),
    ] = None,
    enrolled_since: Annotated[
        int | None, typer.Option(min=0, help="An upper limit on the users enrolled after the backup; 0 for none.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Create an event from a backup. If the restore fails, no part of the event appears."""
    with file.open("rb") as raw:
        source = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw

        async def chunks() -> AsyncIterator[bytes]:
            try:
                while chunk := source.read(1 << 20):
                    yield chunk
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise UserError(f"{file} is damaged or cut short: {error}") from None

        async with remote.client() as client:
            restored = await client.restore(chunks(), source_master_key, enrolled_since)
    print_event(restored, as_json)
    if restored["closed"]:
        return
    note("Disconnects, reinstatements and reissues made after the backup are lost: repeat them.")
    if enrolled_since is None and not restored.get("enrolment_stopped"):
        note(
            f"New users get rows past the backup's capacity of {restored['users']:,}. If the event grew after the "
            f"backup, first run: tracer roster resume {restored['event']} --enrolled-since MOST_USERS"
        )
