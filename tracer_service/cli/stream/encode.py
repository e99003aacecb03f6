"""`tracer encode` and `tracer mark`."""

import re
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tracer_service.cli import programs
from tracer_service.cli.options import EventName, MetricsAddress, Remote, with_remote
from tracer_service.cli.output import note, status_line
from tracer_service.errors import UserError
from tracer_service.system import text_files
from tracer_service.system.words import series

if TYPE_CHECKING:
    from tracer_service.encoder.encoding import Progress

app = typer.Typer()
Input = Annotated[
    str, typer.Argument(metavar="INPUT", help="A file, - for standard input, or an RTMP, SRT, UDP or HTTP address.")
]
Ladder = Annotated[
    str | None, typer.Option(metavar="LIST", help="Such as 720p:3000k,360p:800k.", show_default="to suit the input")
]
Loop = Annotated[bool, typer.Option("--loop", help="Play a file again and again.")]
Programme = Annotated[
    int | None,
    typer.Option(
        min=0, max=65_535, metavar="NUMBER", help="The programme to take from a transport stream with several."
    ),
]
Insecure = Annotated[bool, typer.Option("--insecure", help="Do not check the certificate of an HTTPS or RTMPS input.")]
Strength = Annotated[float, typer.Option(min=0, max=10, help="The mark's strength; 0 is no mark.")]
Listen = Annotated[bool, typer.Option("--listen", help="Wait for a push to the address in INPUT.")]
FieldRate = Annotated[bool, typer.Option("--field-rate", help="Make a frame from each field of an interlaced input.")]
EncoderOptions = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="Such as preset=fast. May be repeated.")
]
SegmentSeconds = Annotated[
    float | None, typer.Option(max=3600, help="Use this instead of asking the service.", show_default="the event's")
]
MarkKey = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A key to share with a spare: 64 hexadecimal digits.", show_default="random"),
]


@app.command()
@with_remote
def encode(
    event: EventName,
    source: Input,
    out: Annotated[Path, typer.Option(metavar="DIR", help="This writes DIR/a, DIR/b and so on, for `tracer origin`.")],
    remote: Remote,
    ladder: Ladder = None,
    strength: Strength = 1.0,
    once: Annotated[bool, typer.Option("--once", help="Encode at full speed, and keep every segment listed.")] = False,
    listen: Listen = False,
    loop: Loop = False,
    programme: Programme = None,
    insecure: Insecure = False,
    stay_live: Annotated[
        bool,
        typer.Option("--stay-live", help="When stopped by a signal, do not end the stream: a restart will follow."),
    ] = False,
    encoder: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="FFmpeg's name for the video encoder.", show_default="libx264, or libx265 for HDR"
        ),
    ] = None,
    encoder_option: EncoderOptions = None,
    field_rate: FieldRate = False,
    mark_key: MarkKey = None,
    window_seconds: Annotated[float, typer.Option(min=1, help="How far back the live manifests reach.")] = 30.0,
    segment_seconds: SegmentSeconds = None,
    variants: Annotated[
        int | None,
        typer.Option(min=2, max=8, help="Give this with --segment-seconds.", show_default="the event's, or else 2"),
    ] = None,
    metrics: MetricsAddress = None,
    # The encoder needs no broker. This is accepted only so that it can be given the same options as `tracer origin`.
    mqtt: Annotated[str | None, typer.Option(hidden=True)] = None,
) -> None:
    """Watermark one input, and encode it as a ladder for each variant, in HLS and DASH."""
    programs.require_video()
    from tracer_service.encoder.address import Address
    from tracer_service.encoder.ladder import parse
    from tracer_service.encoder.program import Encoder
    from tracer_service.encoder.settings import Settings

    if str(out).partition("/")[0].endswith(":"):
        raise UserError("--out must be a folder on this machine, not an address")
    address, rungs = Address(source, listen, insecure), None if ladder is None else parse(ladder)
    settings = Settings(
        event,
        address,
        out,
        segment_seconds,
        rungs,
        strength,
        once,
        loop,
        programme,
        window_seconds,
        encoder,
        _options(encoder_option or []),
        metrics,
        _key(mark_key),
        has_spare=mark_key is not None,
        field_rate=field_rate,
        variants=variants,
    )
    with status_line() as show:
        program = Encoder(settings, remote, lambda progress: show(_in_words(progress)))
        programs.run(program, at_once=stay_live)
    if done := program.status:
        note(f"Wrote {done.segments:,} segments, {_clock(done.seconds)} of video, into {series(program.folders)}.")


@app.command()
@with_remote
def mark(
    event: EventName,
    source: Input,
    to: Annotated[
        list[str],
        typer.Option(metavar="OUT", help="A file, or an SRT or UDP address. Give one for each variant, A first."),
    ],
    remote: Remote,
    strength: Strength = 1.0,
    once: Annotated[bool, typer.Option("--once", help="Mark at full speed, and stop when the input ends.")] = False,
    listen: Listen = False,
    loop: Loop = False,
    programme: Programme = None,
    insecure: Insecure = False,
    encoder_option: EncoderOptions = None,
    mark_key: MarkKey = None,
    segment_seconds: SegmentSeconds = None,
    metrics: MetricsAddress = None,
) -> None:
    """Watermark one input, and send each variant as MPEG-TS to an encoder of your own. Other tracks pass untouched."""
    programs.require_video()
    from tracer_service.encoder.address import Address
    from tracer_service.encoder.marking.program import Marking, Settings

    address, options = Address(source, listen, insecure), _options(encoder_option or [])
    settings = Settings(
        event, address, to, segment_seconds, strength, once, loop, programme, options, metrics, _key(mark_key)
    )
    with status_line() as show:
        programs.run(program := Marking(settings, remote, lambda progress: show(_in_words(progress))))
    if done := program.status:
        note(f"Marked {done.segments:,} segments, {_clock(done.seconds)} of video.")


def _key(file: Path | None) -> bytes | None:
    if file is None:
        return None
    # Line breaks, zero bytes and byte-order marks come from how the file was saved, and are not part of the key.
    digits = re.sub(r"[\s\0\ufeff]", "", text_files.read(file, "replace"))
    if not re.fullmatch(r"[0-9a-fA-F]{64}", digits):
        raise UserError(f"{file} must hold 64 hexadecimal digits; make it with `openssl rand -hex 32`")
    return bytes.fromhex(digits)


def _options(given: list[str]) -> dict[str, str]:
    if malformed := [each for each in given if "=" not in each]:
        raise UserError(f"--encoder-option takes NAME=VALUE, such as preset=fast, not {malformed[0]!r:.40}")
    return {name.lstrip("-"): value for name, _, value in (each.partition("=") for each in given)}


def _in_words(progress: "Progress") -> str:
    total = f" of {_clock(progress.total_seconds)}" if progress.total_seconds else ""
    return f"Encoded {_clock(progress.seconds)}{total}, {progress.segments:,} segments, at {progress.speed:.2f}x."


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
