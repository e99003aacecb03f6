"""`tracer-sim restream`."""

import tempfile
import time
from pathlib import Path
from typing import Annotated

import typer

from tracer_service.cli.output import note
from tracer_service.errors import UserError

app = typer.Typer()


@app.command()
def restream(
    addresses: Annotated[
        list[str], typer.Argument(metavar="URL...", help="A viewer's HLS address. With several, the pirate mixes them.")
    ],
) -> None:
    """Be a pirate: play a viewer's stream with ffmpeg, shrink it to 360p, and serve it locally until cut off."""
    import httpx

    from simulator.video import ffmpeg
    from simulator.video.pirates import Pirates

    folders, playlists = zip(*(address.rpartition("/")[::2] for address in addresses), strict=True)
    if len(set(playlists)) > 1 or ".m3u8" not in playlists[0] or not all(each.startswith("http") for each in folders):
        raise UserError("give the address of a viewer's HLS playlist, such as the one that `tracer up` prints")
    accounts = {f"account {number}": folder for number, folder in enumerate(folders, 1)}
    with (
        tempfile.TemporaryDirectory() as scratch,
        Pirates(accounts, "interleaving", 0, Path(scratch, "hls")) as pirates,
    ):
        try:
            status, _ = pirates.fetch(0, playlists[0])
        except httpx.TransportError as error:
            raise UserError(f"the edge cannot be reached: {error}") from None
        if status != 200:
            raise UserError("this viewer is cut off already" if status == 403 else f"the edge answers {status}")
        with ffmpeg.running(*pirates.ffmpeg_arguments(playlists[0])) as restreamer:
            began = None
            while pirates.active and restreamer.process.poll() is None:
                if began is None and (pirates.folder / "live.m3u8").exists():
                    began = time.monotonic()
                    print(pirates.url, flush=True)
                    note("Restreaming. Paste that address into the console, under Sources.")
                time.sleep(0.1)
            if pirates.active:
                restreamer.finish()
                return note("The stream has ended.")
    note(f"Cut off: the edge answers 403, after {time.monotonic() - (began or time.monotonic()):.0f} s of restreaming.")
