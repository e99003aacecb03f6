"""`tracer accusations`, `tracer evidence` and `tracer verify`."""

import json
import re
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, UserId, remote_command
from tracer_service.cli.output import note, plain, print_json, print_table, warn_if_unproven
from tracer_service.cli.pirates.feeds import signal_fault
from tracer_service.errors import UserError
from tracer_service.importing import spreadsheet, text

app = typer.Typer()
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Write to this file.")]
_COLUMNS = ["time", "user", "feed", "segment", "score", "threshold", "cause"]
_CSV_COLUMNS = ["id", "event", *_COLUMNS, "note", "status", "reinstated", "reinstatement_note"]


@remote_command(app)
async def accusations(
    event: EventName,
    remote: Remote,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV that is safe to open in a spreadsheet.")] = False,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write that CSV to this file.")] = None,
    as_json: AsJson = False,
) -> None:
    """List an event's disconnects, oldest first, with each user's status now and the time of any reinstatement."""
    found: list[dict[str, Any]] = []
    async with remote.client() as client:
        while page := (await client.disconnects(event, order="oldest", start=len(found), count=1000))["cases"]:
            found += page
    if as_csv or output:
        content = spreadsheet.to_csv(found, _CSV_COLUMNS)
        output.write_bytes(content) if output else sys.stdout.buffer.write(content)
    elif as_json:
        print_json({"accusations": found})
    else:
        print_table(found, [*_COLUMNS, "sequence", "status", "reinstated"], "Nobody has been disconnected.")


@remote_command(app)
async def evidence(
    event: EventName,
    user: UserId,
    remote: Remote,
    feed: Annotated[str | None, typer.Option(help="A feed other than the one that accused them first.")] = None,
    sequence: Annotated[
        int | None, typer.Option(help="Which catch, as `tracer accusations` numbers it.", show_default="the latest")
    ] = None,
    output: Output = None,
    as_json: Annotated[bool, typer.Option("--json", help="The file is JSON either way.")] = False,
) -> None:
    """Export the evidence against a user as one self-contained file."""
    async with remote.client() as client:
        document = json.dumps(await client.evidence(event, user, feed, sequence))
        history = await client.history(event, user)
    later = [notice for notice in history["notices"] if sequence and notice["sequence"] > sequence]
    if not history["accused"] or any(notice["type"] == "reinstatement" for notice in later):
        note(f"warning: user {user} was reinstated after this catch, so this evidence is set aside")
    if output is None:
        return print(document)
    output.write_text(document + "\n")
    note(f"Wrote {output}. It holds part of the secret code: keep it among admins until the event is closed.")


@app.command()
def verify(
    file: Annotated[Path, typer.Argument(help="An evidence file; - for standard input.")],
    key: Annotated[str | None, typer.Option(help="The closed event's key, to check the symbols too.")] = None,
    code: Annotated[Path | None, typer.Option(help="The .npz file instead, if the event used its own code.")] = None,
    commitment: Annotated[str | None, typer.Option(help="The commitment that the event published.")] = None,
    as_json: AsJson = False,
) -> None:
    """Recompute a verdict offline. Exits 1 unless the file's contents support it."""
    from tracer_service.tracing import evidence as checker
    from tracer_service.tracing.code.supplied import MatrixCode

    if key is not None and not re.fullmatch(r"[0-9a-fA-F]{64}", key.strip()):
        raise UserError("the key must be 64 hex digits, as `tracer events key` prints it")
    secret = MatrixCode.from_npz(code.read_bytes()) if code else bytes.fromhex(key) if key else None
    with text.rereadable(file) as source:
        content = "".join(line for _, line in text.lines(source, None))
    try:
        verified = checker.verify(_parsed(content), secret)
        if commitment is not None and commitment.strip().lower() != verified.commitment:
            raise checker.EvidenceError("the file's commitment is not the published one")
    except ValueError as error:
        if as_json:
            print_json({"valid": False, "cause": str(error)})
        raise UserError(f"the evidence does not hold: {error}") from None
    warn_if_unproven(asdict(verified))
    if as_json:
        return print_json({"valid": True, **asdict(verified)})
    print(
        f"The evidence holds: user {plain(verified.user)} scores {verified.score:.3f} against a threshold of "
        f"{verified.threshold:.3f} after {verified.segments:,} segments of feed {plain(verified.feed)}."
    )
    if fault := signal_fault(asdict(verified)):
        print(f"The detector was out of step ({fault}), and its readings were corrected.")
    print(f"Epsilon is {verified.epsilon:g}. {verified.bound_note}")
    print(f"Commitment: {verified.commitment}")
    print("The symbols match the committed code." if secret else "The symbols were taken on trust; --key checks them.")


def _parsed(content: str) -> object:
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise UserError(f"the file is not valid JSON: {error}") from None
