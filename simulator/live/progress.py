"""Showing a live match while it runs, and its result."""

from typing import Any

from simulator.live.crowd import Crowd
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
    _print_uncaught_and_innocent([report])
    for name, value in extras.items():
        print(f"{name.replace('_', ' ').capitalize()}: {plain(value)}")


def exit_status(report: Report) -> int:
    return 1 if report.at_large or report.innocents else 0


async def watch_crowd(crowd: Crowd, pace: float) -> list[Report]:
    with progress() as bar:
        task = bar.add_task("Pirates caught", total=sum(len(each.pirates) for each in crowd.reports), detail="")

        def show() -> None:
            bar.update(
                task, completed=sum(len(each.caught) for each in crowd.reports), detail=f"segment {crowd.head:,}"
            )

        return await crowd.play(pace, show)


def print_reports(reports: list[Report], as_json: bool) -> None:
    if as_json:
        return print_json({"feeds": [report.as_dict() for report in reports]})
    caught, accounts = (sum(len(getattr(each, name)) for each in reports) for name in ("caught", "pirates"))
    segments, seconds = max(each.segments for each in reports), max(each.seconds for each in reports)
    print(
        f"Caught {caught:,} of {accounts:,} pirates on {len(reports):,} feeds "
        f"in {segments:,} segments and {seconds:.1f} s."
    )
    _print_uncaught_and_innocent(reports)


def _print_uncaught_and_innocent(reports: list[Report]) -> None:
    if at_large := [user for report in reports for user in report.at_large]:
        print(f"Still at large: {plain(at_large)}")
    innocents = [each["user"] for report in reports for each in report.innocents]
    print(f"INNOCENT USERS ACCUSED: {plain(innocents)}" if innocents else "No innocent user was accused.")
