"""How a picture's numbers stand for colours. The codes are those of ITU-T H.273, which FFmpeg uses too."""

import struct
from dataclasses import dataclass

import av
from av.sidedata.sidedata import Type

_RGB, _BT_709, _UNSPECIFIED, _RESERVED, _BT_601, _SMPTE_170M = 0, 1, 2, 3, 5, 6
_LIMITED_RANGE, _FULL_RANGE = 1, 2
_HDR = {16: "PQ", 18: "HLG"}
# A step in HDR's signal changes the light more than the same step in SDR's. Diffuse white is at 58% of PQ's range and
# at 75% of HLG's (ITU-R BT.2408), and PQ is also steeper in the middle tones.
_MARK_SCALES = {"PQ": 0.5, "HLG": 0.75}
# The primaries of HD and of the SD systems, between which broadcasters do not convert.
_USUAL_PRIMARIES = {0, 1, 2, 3, 4, 5, 6, 7}
# Without a named matrix, players assume BT.601 up to this many lines, and BT.709 above.
SD_LINES = 576


@dataclass(frozen=True)
class Colour:
    matrix: int
    primaries: int
    transfer: int
    is_full_range: bool
    is_hd: bool

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "Colour":
        is_rgb = frame.format.is_rgb or frame.format.has_palette
        unusable = frame.colorspace in (_RGB, _RESERVED)
        matrix = _RGB if is_rgb else _UNSPECIFIED if unusable else frame.colorspace
        is_jpeg = frame.format.name.startswith("yuvj") and frame.color_range != _LIMITED_RANGE
        is_full = is_rgb or is_jpeg or frame.color_range == _FULL_RANGE or frame.format.name.startswith("gray")
        return cls(matrix, frame.color_primaries, frame.color_trc, is_full, min(frame.width, frame.height) > SD_LINES)

    @property
    def is_unnamed(self) -> bool:
        return self.matrix == _UNSPECIFIED

    @property
    def hdr(self) -> str | None:
        return _HDR.get(self.transfer)

    @property
    def mark_scale(self) -> float:
        return _MARK_SCALES.get(self.hdr or "", 1.0)

    @property
    def pixel_format(self) -> str:
        """The output's, for a stream that began with this colour."""
        return "yuv420p10le" if self.hdr else "yuv420p"

    def mismatch(self, stream: "Colour") -> str | None:
        """Describe a difference from the stream's colour that is not converted."""
        if self.hdr != stream.hdr:
            change = f"from {stream.hdr or 'SDR'} to {self.hdr or 'SDR'}"
            return f"the input has changed {change}, so viewers get wrong colours; restart the encoder"
        if self.primaries != stream.primaries and {self.primaries, stream.primaries} - _USUAL_PRIMARIES:
            return "the input has changed its colour primaries, so viewers get wrong colours; restart the encoder"
        return None

    def matrices(self, stream: "Colour") -> tuple[int, int]:
        """Return the matrices to convert from and to, for a stream that began with the colour `stream`."""
        own, wanted = self._assumed_matrix, stream._assumed_matrix or _BT_709
        # If they are the same, any matrix will do, so name one that FFmpeg's scaler is sure to support.
        return (_BT_709, _BT_709) if own == wanted else (own, wanted)

    def tag(self, encoder: av.VideoCodecContext) -> None:
        """Describe the output of a stream that began with this colour."""
        encoder.colorspace, encoder.color_range = self.matrix or _BT_709, _LIMITED_RANGE
        encoder.color_primaries, encoder.color_trc = self.primaries, self.transfer

    @property
    def _assumed_matrix(self) -> int:
        if self.is_unnamed:
            return _BT_709 if self.is_hd else _BT_601
        return _BT_601 if self.matrix == _SMPTE_170M else self.matrix


def tag_for_scaling(frame: av.VideoFrame, own: Colour, stream: Colour) -> None:
    """Tell FFmpeg's scaler what to convert from. Hide the primaries and the transfer, some of which it refuses."""
    frame.colorspace, frame.color_range = own.matrices(stream)[0], _FULL_RANGE if own.is_full_range else _LIMITED_RANGE
    frame.color_primaries = frame.color_trc = _UNSPECIFIED


def light_levels(frame: av.VideoFrame, encoder: str) -> list[str]:
    """The picture's mastering display and content light levels (HDR10), as parameters of libx264 or libx265."""
    found, names = [], ("master-display", "max-cll") if encoder == "libx265" else ("mastering-display", "cll")
    if (display := frame.side_data.get(Type.MASTERING_DISPLAY_METADATA)) is not None:
        numbers = struct.unpack_from("20i", bytes(display))
        values = [above / (below or 1) for above, below in zip(numbers[::2], numbers[1::2], strict=True)]
        red, green, blue, white = (
            f"({values[at] * 50_000:.0f},{values[at + 1] * 50_000:.0f})" for at in range(0, 8, 2)
        )
        found.append(f"{names[0]}=G{green}B{blue}R{red}WP{white}L({values[9] * 10_000:.0f},{values[8] * 10_000:.0f})")
    if (content := frame.side_data.get(Type.CONTENT_LIGHT_LEVEL)) is not None:
        found.append("{}={},{}".format(names[1], *struct.unpack_from("2I", bytes(content))))
    return found
