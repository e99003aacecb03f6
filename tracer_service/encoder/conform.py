"""Converting whatever the source sends into the video and audio formats that are encoded."""

import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import av
from av.filter import Graph
from av.sidedata.sidedata import Type

from tracer_service.encoder import colour
from tracer_service.encoder.colour import Colour
from tracer_service.encoder.timeline import SAMPLE_RATE
from tracer_service.media.picture.planes import Image, Size

_USUAL_RATES = [Fraction(rate) for rate in "24000/1001 24 25 30000/1001 30 48 50 60000/1001 60".split()]  # noqa: SIM905
_FEWEST_FRAMES_A_SEGMENT = 6


@dataclass(frozen=True)
class Picture:
    frame: av.VideoFrame
    # A pixel's width over its height.
    pixel_aspect: Fraction


@dataclass(frozen=True)
class Sound:
    frame: av.AudioFrame
    # Which of the output's sound tracks it belongs to.
    track: int


@dataclass(frozen=True)
class Layout:
    """Everything about a picture that decides how it is converted. Any of it can change in the middle of a stream."""

    size: Size
    pixel_format: str
    pixel_aspect: Fraction
    colour: Colour
    # The filters that turn the picture upright.
    turns: tuple[str, ...]

    @classmethod
    def of(cls, picture: Picture) -> "Layout":
        frame = picture.frame
        size = frame.width, frame.height
        return cls(size, frame.format.name, picture.pixel_aspect, Colour.of(frame), _turns(frame))

    @property
    def display_size(self) -> Size:
        """The size as displayed: upright, and in square pixels."""
        width, height = round(self.size[0] * self.pixel_aspect), self.size[1]
        return (height, width) if "transpose" in self.turns else (width, height)


def _turns(frame: av.VideoFrame) -> tuple[str, ...]:
    """Read a phone's display matrix, which can mirror the picture as well as rotate it."""
    if (matrix := frame.side_data.get(Type.DISPLAYMATRIX)) is None:
        return ()
    a, b, _, c, d = struct.unpack_from("5i", bytes(matrix))
    is_transposed = abs(b) > abs(a)
    across, down = (c, b) if is_transposed else (a, d)
    needed = {"transpose": is_transposed, "hflip": across < 0, "vflip": down < 0}
    return tuple(name for name, is_needed in needed.items() if is_needed)


def output_rate(source: Fraction | None, segment_seconds: float) -> Fraction:
    """Return the output's frame rate.

    It is the source's, halved until it is about 60 or less, or doubled until a segment has enough frames to be nearly
    the right length.
    """
    rate = source or Fraction(25)
    while rate > 61:
        rate /= 2
    while rate * segment_seconds < _FEWEST_FRAMES_A_SEGMENT:
        rate *= 2
    nearest = min(_USUAL_RATES, key=lambda usual: abs(usual - rate))
    return nearest if abs(nearest / rate - 1) < 0.01 else rate.limit_denominator(1001)


class Pictures:
    """Converts pictures to progressive, upright, 4:2:0 in limited range, with one size and one colour matrix."""

    def __init__(self, size: Size, first: Layout, field_rate: bool, warn: Callable[[str], None]) -> None:
        self._size, self._first, self._field_rate, self._warn = size, first, field_rate, warn
        self._graph: Graph | None = None
        self._layout: Layout | None = None
        self._is_interlaced = False

    def convert(self, picture: Picture) -> Iterator[av.VideoFrame]:
        frame, layout = picture.frame, Layout.of(picture)
        if layout != self._layout or (frame.interlaced_frame and not self._is_interlaced):
            yield from self.flush()
            self._is_interlaced |= frame.interlaced_frame
            self._graph, self._layout = self._build(frame, layout), layout
        colour.tag_for_scaling(frame, layout.colour, self._first.colour)
        if self._graph is None:
            yield frame
        else:
            self._graph.vpush(frame)
            yield from _ready(self._graph)

    def flush(self) -> Iterator[av.VideoFrame]:
        """Yield any frame that the deinterlacer is still holding."""
        graph, self._graph, self._layout = self._graph, None, None
        if graph:
            graph.vpush(None)
            yield from _ready(graph)

    def _build(self, frame: av.VideoFrame, layout: Layout) -> Graph | None:
        if problem := layout.colour.mismatch(self._first.colour):
            self._warn(problem)
        steps: list[tuple[str, str | None]] = [(name, None) for name in layout.turns]
        if self._is_interlaced:
            if not self._field_rate:
                self._warn(
                    "the input is interlaced, so viewers get one progressive picture for each pair of fields; "
                    "--field-rate gives them one for each field"
                )
            steps.insert(0, ("bwdif", f"mode=send_{'field' if self._field_rate else 'frame'}:deint=interlaced"))
        matrix, new_matrix = layout.colour.matrices(self._first.colour)
        is_usable = (
            layout.size == layout.display_size == self._size and layout.pixel_format == self._first.colour.pixel_format
        )
        if is_usable and not steps and matrix == new_matrix and not layout.colour.is_full_range:
            return None
        scale = min(whole / side for side, whole in zip(layout.display_size, self._size, strict=True))
        width, height = (
            whole if side * scale > 0.98 * whole else max(2 * round(side * scale / 2), 2)
            for side, whole in zip(layout.display_size, self._size, strict=True)
        )
        if (width, height) != self._size:
            self._warn("the input has changed its shape, so viewers get black bars")
        # FFmpeg changes the matrix by way of RGB, and its quick arithmetic would darken the picture.
        flags = "bicubic" if matrix == new_matrix else "bicubic+accurate_rnd+full_chroma_int"
        # After a change from full to limited range, the H.264 decoder keeps a "yuvj" format, which the scaler always
        # takes for full range. Asking it for full range then leaves the levels as they are.
        levels = "pc" if layout.pixel_format.startswith("yuvj") and not layout.colour.is_full_range else "tv"
        steps += [("scale", f"{width}:{height}:flags={flags}:out_range={levels}:out_color_matrix={new_matrix}")]
        steps += [
            ("format", self._first.colour.pixel_format),
            ("setparams", "range=tv"),
            ("pad", f"{self._size[0]}:{self._size[1]}:-1:-1"),
        ]
        graph = Graph()
        # PyAV's `add_buffer` omits the matrix and the range, and FFmpeg would then assume BT.601.
        source = graph.add(
            "buffer",
            video_size=f"{frame.width}x{frame.height}",
            pix_fmt=layout.pixel_format,
            time_base=str(frame.time_base or Fraction(1, 90_000)),
            colorspace=str(matrix),
            range="pc" if layout.colour.is_full_range else "tv",
        )
        graph.link_nodes(source, *(graph.add(*step) for step in steps), graph.add("buffersink")).configure()
        return graph


def _ready(graph: Graph) -> Iterator[av.VideoFrame]:
    with suppress(BlockingIOError, EOFError):
        while True:
            yield graph.vpull()


class Samples:
    """Converts one track's audio to this layout at 48 kHz."""

    def __init__(self, layout: str, warn: Callable[[str], None]) -> None:
        self._resampler, self._layout, self._warn = av.AudioResampler(), av.AudioLayout(layout), warn
        self._input_format: object = None

    def convert(self, frame: av.AudioFrame) -> Iterator[tuple[float | None, Image]]:
        """Yield the timestamp and the samples of each converted frame. The samples are shaped (channel, sample)."""
        if (input_format := (frame.format.name, frame.layout.name, frame.sample_rate)) != self._input_format:
            self._resampler, self._input_format = av.AudioResampler("fltp", self._layout, SAMPLE_RATE), input_format
            if frame.layout.nb_channels > self._layout.nb_channels:
                self._warn(f"the sound is {frame.layout.name}, and viewers get it mixed down to {self._layout.name}")
        for converted in self._resampler.resample(frame):
            # Use the source's timestamp, because the resampler counts samples and so would hide a gap.
            yield frame.time, converted.to_ndarray()
