"""`tracer-sim broadcast`, `tracer-sim read-mark` and `tracer-sim demo-video`."""

import json
import os
from pathlib import Path
from typing import Annotated

import typer

from simulator.cli.play import Seed
from tracer_service.cli import programs
from tracer_service.cli.options import AsJson, EventName, Mqtt, Remote, asynchronous, remote_command
from tracer_service.cli.output import note
from tracer_service.errors import UserError

app = typer.Typer()


@remote_command(app)
async def broadcast(
    event: EventName,
    remote: Remote,
    video: Annotated[
        Path | None, typer.Argument(help="Any video file, looped; ffmpeg's test source if left out.")
    ] = None,
    origin: Annotated[Path, typer.Option(help="The folder that the edge serves.")] = Path("out/origin"),
    segments: Annotated[
        int | None, typer.Option(min=1, help="Stop after this many segments.", show_default="never")
    ] = None,
    mqtt: Mqtt = None,
) -> None:
    """Make live A and B HLS renditions with the reference mark, and run `tracer origin` on them. There is no audio."""
    from simulator.video import broadcast as packaging

    async with remote.client() as client:
        described = await client.event(event)
    if described["variants"] > 2:
        raise UserError(f"the reference mark has two variants, and event {event} has more; use `tracer encode`")
    first = 0 if described["head"] is None else described["head"] + 1
    programme = packaging.Programme(video, described["segment_seconds"], first)
    note(f"Broadcasting into {origin / event} from segment {first:,}.")
    variables = {**os.environ, "TRACER_URL": remote.url, "TRACER_API_TOKEN": remote.token, "TRACER_MQTT": mqtt or ""}
    await packaging.broadcast(programme, event, origin, variables, lambda segment: segment - first + 1 == segments)


@app.command()
def read_mark(video: Annotated[Path, typer.Argument(help="A video file that carries the reference mark.")]) -> None:
    """The reference detector: print the detections in a video as JSON Lines, for `tracer detect`."""
    from simulator.video import ffmpeg
    from tracer_service.protocol.bus.messages import from_detection

    found = 0
    for detection in ffmpeg.read_mark(video):
        print(json.dumps(from_detection(detection)), flush=True)
        found += 1
    if not found:
        raise UserError(f"{video} holds no readable reference mark")


@app.command()
@asynchronous
async def demo_video(
    users: Annotated[int, typer.Option(help="How many users to enrol.")] = 10_000,
    pirates: Annotated[int, typer.Option(min=1, max=5, help="How many of the users collude.")] = 3,
    attack: Annotated[
        str, typer.Option(help="How the pirates mix their copies: interleaving or averaging.")
    ] = "interleaving",
    video: Annotated[Path | None, typer.Option(help="Any video file; its first 30 seconds are looped.")] = None,
    variants: Annotated[int, typer.Option(min=2, max=8, help="How many variants each segment has.")] = 2,
    seed: Seed = 0,
    as_json: AsJson = False,
    picture: Annotated[
        Path | None, typer.Option(help="Save a picture of a frame, its mark and the pirate's copy here.")
    ] = None,
) -> None:
    """Play a live match through `tracer encode`, the origin and the edge, and catch its pirates with `tracer watch`."""
    from simulator.live import progress
    from simulator.video import chains, demo
    from simulator.video.pirates import ATTACKS

    if attack not in ATTACKS:
        raise UserError(f"attack must be one of {', '.join(ATTACKS)}")
    if video and not video.is_file():
        raise UserError(f"{video} is not a file")
    if picture or variants > 2:
        programs.require_video()

    def new_chain(stage: chains.Stage) -> chains.Chain:
        if programs.has_video():
            return chains.ProductChain(stage, video)
        note("The extra [video] is not installed, so the simulator's reference mark stands in for the real one.")
        return chains.ReferenceChain(stage, video)

    def draw(stage: chains.Stage) -> None:
        if picture:
            from simulator.video import illustration

            illustration.draw(stage, picture)
            note(f"Saved {picture}.")

    outcome = await demo.run(demo.Scenario(users, pirates, attack, seed, variants=variants), new_chain, draw)
    refused = outcome.refused_by_edge
    progress.print_report(
        outcome.report,
        as_json,
        refused_by_edge=list(refused),
        seconds_until_refused=refused,
        honest_viewer=outcome.honest,
    )
    raise typer.Exit(not outcome.succeeded)
