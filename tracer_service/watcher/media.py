"""Recognising and opening video that we have already fetched, so that FFmpeg never opens a file or URL itself."""

from __future__ import annotations

import hashlib
import io
import re
from collections.abc import Iterator
from types import SimpleNamespace
from typing import IO, Any, Literal, cast

import av
from av.container import InputContainer

from tracer_service.media.frames import demuxed
from tracer_service.watcher.failures import SourceError

# The largest picture that is decoded.
MOST_PIXELS = 4096 * 2304
# Enough to tell what a reply is, unless it has a disguise. A continuous stream's disguise may have this many bytes.
HEAD_BYTES, MOST_DISGUISE_BYTES = 8192, 4 << 20
DRM = "it is protected by DRM; watch a recording of the screen instead"
# The allowed container formats. None of them can refer to another file or URL, as a playlist can.
_FORMATS = "mpegts,flv,live_flv,mov,matroska,avi,mpeg,asf,nut,ogg,ivf,yuv4mpegpipe,h264,hevc"
_TS_PACKET = 188
# Five packets in a row. Blu-ray's and DVB's packets have 4 and 16 more bytes.
_TS = re.compile(rb"(?s)G(?:(?:.{187}G){4}|(?:.{191}G){4}|(?:.{203}G){4})")
_SHORT_TS = re.compile(rb"(?s)G(?:.{187}G){1,3}.{0,187}\Z")
# These are distinctive enough to be searched for behind a disguise. An AVIF or HEIC image starts as MP4 does.
_MP4 = re.compile(rb"ftyp(?!avi[fs]|hei[cx]|mif1)|styp|(?:sidx|moof|emsg|prft)[\0\x01]")
_FLV = re.compile(rb"(?s)FLV\x01.\0\0\0\x09")
_MATROSKA = re.compile(rb"(?s)\x1a\x45\xdf\xa3.{1,8}\x42[\x82\x86]")
_OTHER_STARTS = re.compile(
    rb"(?s)\0\0..(moov|free|skip|wide|uuid)|FLV\x01|\x1a\x45\xdf\xa3|\x1f\x43\xb6\x75|RIFF....AVI |OggS|nut/|DKIF"
    rb"|YUV4MPEG2|\x30\x26\xb2\x75|\0\0\x01\xba|\0\0\0\x01[\x09\x27\x40\x46\x67]"
)
_FINGERPRINT_BYTES = 256


def is_media(content: bytes) -> bool:
    return start_of(content) is not None


def start_of(content: bytes) -> int | None:
    """Return the offset at which the video begins, or None.

    Pirates prepend an image's header, so that image hosts will store their segments.
    """
    if _OTHER_STARTS.match(content):
        return 0
    start = _first_sign(content[:HEAD_BYTES])
    if start is None and len(content) > HEAD_BYTES:
        return _first_sign(content)
    return short.start() if start is None and len(content) < 4096 and (short := _SHORT_TS.search(content)) else start


def _first_sign(content: bytes) -> int | None:
    starts = [found.start() for each in (_TS, _FLV, _MATROSKA) if (found := each.search(content))]
    # The name of an MP4 box follows its length, which is small for these boxes.
    boxes = (found.start() - 4 for found in _MP4.finditer(content, 4))
    box = next((at for at in boxes if content.startswith(b"\0\0", at)), None)
    return min(starts if box is None else [*starts, box], default=None)


def manifest_kind(content: bytes) -> Literal["HLS", "DASH"] | None:
    head = content[:HEAD_BYTES]
    if b"\0" in head[:100]:
        return None
    if re.search(rb"(?m)#EXTM3U\s*+(#|$)|^(\xef\xbb\xbf)?#EXT(M3U|INF|-X-)", head):
        return "HLS"
    return "DASH" if re.search(rb"<(\w{1,20}:)?MPD[\s>]", head) else None


def is_text(content: bytes) -> bool:
    start = content[:100].decode(errors="replace")[:-3]
    return "\ufffd" not in start and "\0" not in start


def first_bytes(chunks: Iterator[bytes]) -> bytes:
    """Read as much of a stream as it takes to recognise a manifest or video, or to give up."""
    start, enough = bytearray(), HEAD_BYTES
    for chunk in chunks:
        start += chunk
        if len(start) >= enough:
            if len(start) > MOST_DISGUISE_BYTES or manifest_kind(bytes(start)) or is_media(bytes(start)):
                break
            enough = min(2 * len(start), MOST_DISGUISE_BYTES + HEAD_BYTES)
    return bytes(start)


def refuse_encrypted(content: bytes) -> None:
    """Raise if this is a scrambled transport stream, or a fragment of MP4 with Common Encryption."""
    if content.startswith(b"G"):
        packets = [content[at : at + 4] for at in range(0, min(len(content) - 3, 200 * _TS_PACKET), _TS_PACKET)]
        if 2 * sum(each[0] == 0x47 and each[3] >= 0x80 for each in packets) > len(packets):
            raise SourceError("it is a scrambled transport stream, which needs a subscriber's card or its key")
    elif re.search(rb"(?s)stsd.{12}encv", content[:HEAD_BYTES]) and re.search(rb"senc\0|saiz\0", content[: 1 << 16]):
        raise SourceError(DRM)


def options(protocols: str = "none") -> dict[str, str]:
    """Return FFmpeg's options for untrusted input. `skip_frame` stops it decoding pictures just to probe the stream."""
    limits = {"analyzeduration": "1000000", "skip_frame": "all"}
    return {"protocol_whitelist": protocols, "format_whitelist": _FORMATS} | limits


def opened(source: bytes | IO[bytes], content_key: bytes | None = None) -> InputContainer:
    """Open video from bytes or a file. `content_key` decrypts MP4 that uses Common Encryption."""
    file = io.BytesIO(source) if isinstance(source, bytes) else source
    decryption = {"decryption_key": content_key.hex()} if content_key else {}
    return av.open(file, "r", options=options() | decryption, metadata_errors="replace")


def as_file(chunks: Iterator[bytes]) -> IO[bytes]:
    return cast(IO[bytes], _Body(chunks))


class _Body(io.RawIOBase):
    """Presents an iterator of chunks as a file that cannot seek."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def from_offset(file: IO[bytes], offset: int) -> IO[bytes]:
    """Return a file that can seek, and that starts at this offset of another."""

    def seek(position: int, whence: int = io.SEEK_SET) -> int:
        return file.seek(position + (offset if whence == io.SEEK_SET else 0), whence) - offset

    seek(0)
    return cast(IO[bytes], SimpleNamespace(read=file.read, seek=seek, tell=lambda: file.tell() - offset))


def video_of(container: InputContainer) -> av.VideoStream:
    stream = container.streams.best("video") or next(iter(container.streams.video), None)
    if not isinstance(stream, av.VideoStream):
        if container.streams and len(container.streams) == len(container.streams.audio):
            raise SourceError("it holds sound, but no video")
        raise SourceError("it holds no video, or video in a codec that is unknown to the watcher")
    if stream.codec_context is None:
        raise SourceError("its video is in a codec that the watcher cannot decode")
    return stream


def size_of(stream: av.VideoStream) -> tuple[int, int]:
    width, height = stream.codec_context.width, stream.codec_context.height
    if width * height > MOST_PIXELS:
        raise SourceError(f"its picture of {width}x{height} is larger than the limit of 4096x2304")
    return width, height


def packets(container: InputContainer) -> Iterator[av.Packet[Any]]:
    return (packet for packet in demuxed(container, [video_of(container)]) if packet.size)


def new_decoder(stream: av.VideoStream, **options: str) -> av.VideoCodecContext:
    decoder = av.CodecContext.create(stream.codec_context.name, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.extradata, decoder.thread_count = stream.codec_context.extradata, 1
    decoder.width, decoder.height = stream.codec_context.width, stream.codec_context.height
    decoder.options = {"max_pixels": str(MOST_PIXELS)} | options
    return decoder


def fingerprint(packet: av.Packet[Any]) -> bytes | None:
    """Return a hash of the end of a coded frame, which remuxing does not change.

    Return None if the frame is too short to be distinctive.
    """
    if packet.size < 2 * _FINGERPRINT_BYTES:
        return None
    end = bytes(memoryview(packet)[-2 * _FINGERPRINT_BYTES :]).rstrip(b"\0")[-_FINGERPRINT_BYTES:]
    return hashlib.blake2b(end, digest_size=12).digest()
