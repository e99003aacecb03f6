"""Listing an input's tracks as they are now, and choosing one programme's picture and sounds."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import av
from av.container import InputContainer

from tracer_service.errors import UserError

_PROGRAMME = re.compile(r"  (?:Program (\d+)|No Program)")
_SERVICE_NAME = re.compile(r" +service_name +: (.+)")
_TRACK = re.compile(r"  Stream #0:(\d+)(?:\[0x\w+\])?(?:\((.*?)\))?: (\w+): (\w+)(.*)")
_KINDS = {"Video": "picture", "Audio": "sound", "Subtitle": "subtitles"}
_CODEC_NAMES = {"scte_35": "SCTE-35", "dvb_teletext": "teletext"}
# Cover pictures and timecode tracks are not part of what a viewer watches.
_NOT_PROGRAMME = ("(attached pic)", "(tmcd ")

# While the tracks are being listed, FFmpeg's messages on other threads reach Python's logging too.
logging.getLogger("libav").addHandler(logging.NullHandler())
logging.getLogger("libav").propagate = False


@dataclass(frozen=True)
class Programme:
    number: int
    name: str = ""

    def __str__(self) -> str:
        return f"{self.number} ({self.name})" if self.name else str(self.number)


@dataclass(frozen=True)
class Track:
    index: int
    kind: str
    codec: str
    language: str | None
    programme: Programme | None
    is_default: bool
    # Audio description or commentary, as opposed to the main sound.
    is_extra: bool

    def __str__(self) -> str:
        language = f" in {self.language}" if self.language else ""
        return f"the {self.kind}{language} (track {self.index}, {_CODEC_NAMES.get(self.codec, self.codec)})"

    @property
    def programme_number(self) -> int | None:
        return self.programme.number if self.programme else None

    @property
    def has_decoder(self) -> bool:
        try:
            return av.Codec(self.codec).is_decoder
        except ValueError:
            return False


@dataclass(frozen=True)
class SoundFormat:
    """One of the output's sound tracks."""

    language: str | None = None
    is_extra: bool = False
    is_surround: bool = False

    @classmethod
    def of(cls, track: Track, channels: int) -> "SoundFormat":
        return cls(track.language, track.is_extra, channels > 2)

    @property
    def layout(self) -> str:
        return "5.1" if self.is_surround else "stereo"

    @property
    def bitrate(self) -> int:
        return 384_000 if self.is_surround else 128_000

    def __str__(self) -> str:
        return (
            self.layout + (" commentary" if self.is_extra else "") + (f" in {self.language}" if self.language else "")
        )


@dataclass(frozen=True)
class Choice:
    picture: Track
    # The input's track for each of the output's sound tracks, or None while it has none.
    sounds: list[Track | None]
    # The other tracks of the same programme.
    left_out: list[Track]
    other_programmes: list[Programme]

    @property
    def decoded(self) -> list[tuple[int, str]]:
        """The index and the codec of each track to decode."""
        return [(track.index, track.codec) for track in (self.picture, *self.sounds) if track]


def listed(container: InputContainer) -> list[Track]:
    """Return the tracks, once for each programme that they belong to.

    PyAV knows no programmes, and no track that was announced after it opened the input. FFmpeg's own listing has both.
    """
    av.logging.set_skip_repeated(False)
    av.logging.set_level(av.logging.INFO)
    try:
        lines = container.dumps_format().split("\n")  # type: ignore[attr-defined]
    finally:
        av.logging.set_level(None)
    tracks, programme = [], None
    for line in lines:
        if found := _PROGRAMME.match(line):
            programme = Programme(int(found[1])) if found[1] else None
        elif programme and (found := _SERVICE_NAME.match(line)):
            programme = Programme(programme.number, found[1].strip())
        elif (found := _TRACK.match(line)) and found[3] != "Attachment":
            index, language, kind, codec, details = found.groups()
            if not any(word in details for word in _NOT_PROGRAMME):
                flags = "(default)" in details, "impaired)" in details or "(comment)" in details
                language = None if language == "und" else language
                tracks.append(Track(int(index), _KINDS.get(kind, "data"), codec, language, programme, *flags))
    return tracks


def choose(
    tracks: list[Track],
    required: int | None,
    best: int | None,
    before: Choice | None,
    sounds: Sequence[SoundFormat] | None,
) -> Choice:
    """Choose from the programme `required`, or else from the one chosen `before`, or else from that of track `best`.

    `sounds` are the output's tracks. Until those are decided, every sound is taken, the main one first.
    """
    pictures = [track for track in tracks if track.kind == "picture" and track.has_decoder]
    programmes = list(dict.fromkeys(track.programme for track in pictures if track.programme))
    if not pictures:
        raise UserError("it has no video")
    if required is not None and not (pictures := [each for each in pictures if each.programme_number == required]):
        raise UserError(
            f"it has no programme {required} with video; it has {', '.join(map(str, programmes)) or 'none'}"
        )
    number = before and before.picture.programme_number
    # A track that a transport stream no longer announces is listed without a programme.
    picture = max(
        pictures, key=lambda each: (bool(each.programme), each.programme_number == number, each.index == best)
    )
    siblings = [track for track in tracks if track.programme == picture.programme and track != picture]
    heard = [track for track in siblings if track.kind == "sound" and track.has_decoder]
    heard.sort(key=lambda each: (not each.is_default, each.is_extra))
    chosen: list[Track | None] = (
        [*heard] if sounds is None else _matched(heard, sounds, before.sounds if before else [])
    )
    others = [each for each in programmes if each != picture.programme]
    return Choice(picture, chosen, [track for track in siblings if track not in chosen], others)


def _matched(heard: list[Track], sounds: Sequence[SoundFormat], before: list[Track | None]) -> list[Track | None]:
    """Give each output track the input that it had, or else one in its language, or else any that is left."""
    chosen = [each if each in heard else None for each in before][: len(sounds)]
    chosen += [None] * (len(sounds) - len(chosen))
    for same_language in (True, False):
        for place, sound in enumerate(sounds):
            free = (
                each for each in heard if each not in chosen and (each.language == sound.language or not same_language)
            )
            chosen[place] = chosen[place] or next(free, None)
    return chosen
