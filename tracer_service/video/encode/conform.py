"""Converting whatever the source sends into the single video format and audio format that are encoded."""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction

import av
from av.filter import Graph

from tracer_service.video.encode.timeline import SAMPLE_RATE
from tracer_service.video.picture.planes import Image, Size

# The transfer characteristics of ITU-T H.273.
_HDR = {16: "PQ", 18: "HLG"}
_FULL_RANGE = 2
_ROTATIONS = {90: [("transpose", "cclock")], 180: [("hflip", ""), ("vflip", "")], 270: [("transpose", "clock")]}
_USUAL_RATES = [Fraction(rate) for rate in "24000/1001 24 25 30000/1001 30 48 50 60000/1001 60".split()]  # noqa: SIM905
_FEWEST_FRAMES_A_SEGMENT = 6


def hdr_problem(frame: av.VideoFrame) -> str | None:
    if kind := _HDR.get(frame.color_trc):
        return f"the input is HDR ({kind}), and the 8-bit output would look washed out; tone-map it to SDR first"
    return None


def display_size(frame: av.VideoFrame, pixel_aspect: Fraction) -> Size:
    """Return the frame's size as displayed: rotated upright, and in square pixels."""
    size = round(frame.width * pixel_aspect), frame.height
    return (size[1], size[0]) if frame.rotation % 180 == 90 else size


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
    """Converts frames to progressive, upright, 8-bit 4:2:0 at one size. A different aspect ratio gets black bars."""

    def __init__(self, size: Size, pixel_aspect: Fraction) -> None:
        self._size, self._pixel_aspect = size, pixel_aspect
        self._graph: Graph | None = None
        self._input_format: object = None
        self._interlaced = False

    def convert(self, frame: av.VideoFrame) -> Iterator[av.VideoFrame]:
        self._interlaced |= frame.interlaced_frame
        layout = frame.width, frame.height, frame.format.name, frame.color_range, frame.colorspace
        if (layout, self._interlaced) != self._input_format:
            yield from self.flush()
            self._graph, self._input_format = self._build(frame), (layout, self._interlaced)
        if self._graph is None:
            yield frame
        else:
            self._graph.vpush(frame)
            yield from _ready(self._graph)

    def flush(self) -> Iterator[av.VideoFrame]:
        """Yield any frame that the deinterlacer is still holding."""
        graph, self._graph, self._input_format = self._graph, None, None
        if graph:
            graph.vpush(None)
            yield from _ready(graph)

    def _build(self, frame: av.VideoFrame) -> Graph | None:
        steps = [("bwdif", "mode=send_frame:deint=interlaced")] if self._interlaced else []
        steps += _ROTATIONS.get(frame.rotation % 360, [])
        usable = (frame.width, frame.height) == self._size and frame.format.name == "yuv420p"
        if not usable or steps or self._pixel_aspect != 1 or frame.color_range == _FULL_RANGE:
            shown = display_size(frame, self._pixel_aspect)
            scale = min(self._size[0] / shown[0], self._size[1] / shown[1])
            width, height = (
                whole if side * scale > 0.98 * whole else max(2 * round(side * scale / 2), 2)
                for side, whole in zip(shown, self._size, strict=True)
            )
            matrix = ":out_color_matrix=bt709" if frame.format.is_rgb or frame.format.has_palette else ""
            steps += [("scale", f"{width}:{height}:flags=bicubic:out_range=tv{matrix}"), ("format", "yuv420p")]
            steps += [("pad", f"{self._size[0]}:{self._size[1]}:-1:-1")]
        if not steps:
            return None
        graph = Graph()
        time_base = frame.time_base or Fraction(1, 90_000)
        source = graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=time_base)
        filters = [graph.add(name, arguments or None) for name, arguments in steps]
        graph.link_nodes(source, *filters, graph.add("buffersink")).configure()
        return graph


def _ready(graph: Graph) -> Iterator[av.VideoFrame]:
    with suppress(BlockingIOError, EOFError):
        while True:
            yield graph.vpull()


class Sound:
    """Converts audio to stereo at 48 kHz."""

    def __init__(self) -> None:
        self._resampler = av.AudioResampler()
        self._input_format: object = None

    def convert(self, frame: av.AudioFrame) -> Iterator[tuple[float | None, Image]]:
        """Yield the timestamp and the samples of each converted frame. The samples are shaped (channel, sample)."""
        if (input_format := (frame.format.name, frame.layout.name, frame.sample_rate)) != self._input_format:
            self._resampler, self._input_format = av.AudioResampler("fltp", "stereo", SAMPLE_RATE), input_format
        for converted in self._resampler.resample(frame):
            # Use the source's timestamp, because the resampler counts samples and so would hide a gap.
            yield frame.time, converted.to_ndarray()
