"""Recognising and opening video that we have already fetched, so that FFmpeg never opens a file or URL itself."""

from __future__ import annotations

import hashlib
import io
import re
from collections.abc import Iterator
from typing import IO, Any

import av
from av.container import InputContainer

from tracer_service.media.frames import demuxed
from tracer_service.watcher.failures import SourceError

# The largest picture that is decoded.
MOST_PIXELS = 4096 * 2304
# How many bytes of a fake header may come before the video.
DISGUISE_BYTES = 4096
# The allowed container formats. None of them can refer to another file or URL, as a playlist can.
_FORMATS = "mpegts,flv,live_flv,mov,matroska,avi,mpeg,asf,nut,ogg,ivf,yuv4mpegpipe,h264,hevc"
_TS_PACKET = 188
_OTHER_STARTS = re.compile(rb"(?s)\0\0..(ftyp|styp|sidx|moof|emsg|prft)|FLV\x01|\A\x1a\x45\xdf\xa3")
_FINGERPRINT_BYTES = 256


def is_media(content: bytes) -> bool:
    return start_of(content) is not None


def start_of(content: bytes) -> int | None:
    """Return the offset at which the video begins, or None.

    Pirates prepend an image's header, so that image hosts will store their segments.
    """
    head = content[: DISGUISE_BYTES + 4 * _TS_PACKET]
    starts = [other.start()] if (other := _OTHER_STARTS.search(head)) else []
    for found in re.finditer(b"\x47", head[:DISGUISE_BYTES]):
        sync_bytes = head[found.start() :: _TS_PACKET][:5]
        if len(sync_bytes) > 1 and set(sync_bytes) == {0x47}:
            starts.append(found.start())
            break
    return min(starts, default=None)


def options(protocols: str = "none") -> dict[str, str]:
    """Return FFmpeg's options for untrusted input. `skip_frame` stops it decoding pictures just to probe the stream."""
    limits = {"analyzeduration": "1000000", "skip_frame": "all"}
    return {"protocol_whitelist": protocols, "format_whitelist": _FORMATS} | limits


def opened(source: bytes | IO[bytes], content_key: bytes | None = None) -> InputContainer:
    """Open video from bytes or a file. `content_key` decrypts MP4 that uses Common Encryption."""
    file = io.BytesIO(source) if isinstance(source, bytes) else source
    decryption = {"decryption_key": content_key.hex()} if content_key else {}
    return av.open(file, "r", options=options() | decryption, metadata_errors="replace")


def video_of(container: InputContainer) -> av.VideoStream:
    stream = container.streams.best("video")
    if not isinstance(stream, av.VideoStream) or stream.codec_context is None:
        raise SourceError("it holds no video that can be decoded")
    return stream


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
