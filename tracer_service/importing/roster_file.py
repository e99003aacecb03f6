"""What `tracer roster import` and `tracer roster sync` share: reading a file of ids, checking it, and enrolling."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

import typer

from tracer_service.cli.options import expand
from tracer_service.cli.output import note, progress
from tracer_service.errors import UserError
from tracer_service.importing.text import Encoding, Sheet

if TYPE_CHECKING:
    from tracer_service.protocol.client.api import Client

BATCH, _SHOWN = 50_000, 3
RosterPath = Annotated[Path, typer.Argument(help="A table, a list, JSON or a spreadsheet; - for standard input.")]


@dataclass
class RosterFormat:
    """How to read a roster file. Each field becomes a command-line option."""

    column: Annotated[str | None, typer.Option(help="The id column's heading or, with --no-header, its number.")] = None
    no_header: Annotated[bool, typer.Option("--no-header", help="The first line is data.")] = False
    encoding: Encoding = None
    sheet: Sheet = None
    whole_numbers: Annotated[bool, typer.Option("--whole-numbers", help="Read 1001.0 as 1001.")] = False
    verbatim: Annotated[bool, typer.Option("--verbatim", help="Take NULL, Total and the like as ids.")] = False

    def ids(
        self,
        source: BinaryIO,
        notify: Callable[[str], None] = lambda _: None,
        on_column: Callable[[str], None] = lambda _: None,
    ) -> Iterator[str]:
        """Yield the ids, starting again from the beginning of the file."""
        from tracer_service.importing import roster

        source.seek(0)
        return roster.read(source, notify=notify, on_column=on_column, **vars(self))

    def check(self, source: BinaryIO, name: Path) -> dict[str, Any]:
        """Reads the whole file and prints its warnings. Returns the `column`, the `first_ids` and the count `read`."""
        from tracer_service.importing.look_alikes import LookAlikes

        first, count, notes, columns = list[str](), 0, list[str](), [self.column]
        with LookAlikes() as look_alikes, progress() as bar:
            task, users = (
                bar.add_task("Checking", total=None, detail=""),
                self.ids(source, notes.append, columns.append),
            )
            while batch := list(islice(users, BATCH)):
                look_alikes.add(batch)
                first, count = first or batch[:_SHOWN], count + len(batch)
                bar.update(task, completed=count)
            alike, places = look_alikes.found()
        if places:
            one, other = (user for at, user in enumerate(islice(self.ids(source), places[1] + 1)) if at in places)
            notes.append(f"warning: {one!a} and {other!a} look alike but are different users; such ids: {alike:,}")
        for each in notes:
            note(each)
        if not count:
            raise UserError(f"{name} holds no ids")
        return {"column": columns[-1], "first_ids": first, "read": count}


with_format = expand("format", list(inspect.signature(RosterFormat).parameters.values()), RosterFormat)


async def enrol(client: "Client", event: str, users: Iterator[str], count: int) -> int:
    from tracer_service.protocol.client.api import ApiError

    sent = added = 0
    with progress() as bar:
        task = bar.add_task("Enrolling", total=count, detail="")
        while batch := list(islice(users, BATCH)):
            try:
                added += await client.enrol(event, batch)
            except ApiError as error:
                advice = "; it is safe to run again" * error.temporary
                raise ApiError(error.status, f"{error} ({sent:,} of {count:,} ids done{advice})") from None
            sent += len(batch)
            bar.update(task, completed=sent)
    return added
