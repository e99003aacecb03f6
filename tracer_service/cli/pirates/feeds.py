"""`tracer feeds ...`"""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, Yes, ask_at_a_terminal, remote_command
from tracer_service.cli.output import note, print_fields, print_json, print_table

app = typer.Typer(help="List and retire an event's pirate feeds.", no_args_is_help=True)
Signal = Mapping[str, Any]


async def list_feeds(event: EventName, remote: Remote, as_json: AsJson = False) -> None:
    """Show an event's pirate feeds."""
    async with remote.client() as client:
        found, corrects = await client.feeds(event), (await client.event(event)).get("revision", 1) > 1
    if as_json:
        return print_json({"feeds": found})
    print_table(
        (feed | {"signal": signal_in_brief(feed.get("signal"))} for feed in found),
        ["feed", "scored", "tainted", "erased", "duplicates", "backlog", "signal", "retired", "accused"],
        "No detections yet.",
    )
    for feed in found:
        if not feed.get("retired") and (trouble := _trouble(feed.get("signal"), corrects)):
            note(f"warning: feed {feed['feed']} {trouble}")


remote_command(app, "list")(list_feeds)


@remote_command(app)
async def retire(
    event: EventName,
    feed: Annotated[str, typer.Argument(help="The feed's name.")],
    remote: Remote,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Permanently refuse a feed's new detections. Its accusations and evidence are kept."""
    async with remote.client() as client:
        if not (await client.feed(event, feed)).get("retired"):
            ask_at_a_terminal(f"Retire feed {feed}? Its later detections will be refused permanently.", yes)
        retired = await client.retire_feed(event, feed)
    print_fields(retired if as_json else {"feed": feed, "retired": retired["retired"]}, as_json)


def signal_fault(signal: Signal) -> str:
    """Describe how the detector is out of step. Return "" if it is not."""
    offset = signal["offset"] and f"offset {signal['offset']:+,}"
    return ", ".join(filter(None, (offset, signal["swapped"] and "variants swapped")))


def signal_in_brief(signal: Signal | None) -> str | None:
    if signal is None:
        return None
    return f"{signal['state']} ({signal_fault(signal)})" if signal_fault(signal) else str(signal["state"])


def _trouble(signal: Signal | None, corrects: bool) -> str | None:
    """Return a warning about the feed, worded to follow "feed NAME", or None."""
    if signal and signal["state"] == "absent":
        return "has no signal. It may show another channel or an unmarked stream; it is still being scored."
    if not signal or not signal_fault(signal):
        return None
    problem = f"is read out of step ({signal_fault(signal)})."
    if corrects:
        return f"{problem} The service corrects that; you should still repair the detector."
    return f"{problem} Nobody can be caught until the detector is repaired."
