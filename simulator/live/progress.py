"""Showing a live match while it runs, and its result."""

from typing import Any

from simulator.live.match import Match, Report
from tracer_service.cli.output import plain, print_json, print_table, progress


async def watch(match: Match, pace: float) -> Report:
    with progress() as bar:
        task = bar.add_task("Pirates caught", total=len(match.report.pirates), detail="")
        announced = 0

        def show(report: Report, feed: dict[str, Any]) -> None:
            nonlocal announced
            for catch in report.caught[announced:]:
                bar.console.print(f"Caught {plain(catch['user'])} at segment {plain(catch['segment'])}", markup=False)
            announced = len(report.caught)
            top = f", top score {feed['leaders'][0]['score']:.1f} of {feed['threshold']:.1f}" if feed["leaders"] else ""
            bar.update(task, completed=announced, detail=f"segment {report.segments:,}{top}")

        return await match.play(pace, show)


def print_report(report: Report, as_json: bool, **extras: Any) -> None:
    if as_json:
        return print_json(report.as_dict() | extras)
    print_table(report.caught, ["user", "segment", "score", "threshold"], "No pirate was caught.")
    print(
        f"\nCaught {len(report.caught)} of {len(report.pirates)} pirates in {report.segments:,} segments "
        f"({report.tainted:,} tainted) and {report.seconds:.1f} s."
    )
    if report.at_large:
        print(f"Still at large: {plain(report.at_large)}")
    innocents = [each["user"] for each in report.innocents]
    print(f"INNOCENT USERS ACCUSED: {plain(innocents)}" if innocents else "No innocent user was accused.")
    for name, value in extras.items():
        print(f"{name.replace('_', ' ').capitalize()}: {plain(value)}")


def exit_status(report: Report) -> int:
    return 1 if report.at_large or report.innocents else 0
