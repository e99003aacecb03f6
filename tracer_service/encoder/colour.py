"""How a picture's numbers stand for colours. The codes are those of ITU-T H.273, which FFmpeg uses too."""

from dataclasses import dataclass

import av

_RGB, _BT_709, _UNSPECIFIED, _RESERVED, _BT_601, _SMPTE_170M = 0, 1, 2, 3, 5, 6
_LIMITED_RANGE, _FULL_RANGE = 1, 2
_HDR = {16: "PQ", 18: "HLG"}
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
    def hdr_problem(self) -> str | None:
        if kind := _HDR.get(self.transfer):
            return f"the input is HDR ({kind}), and the 8-bit output would look washed out; tone-map it to SDR first"
        return None

    def mismatch(self, stream: "Colour") -> str | None:
        """Describe a difference from the stream's colour that is not converted."""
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
