"""HLS's SAMPLE-AES on MPEG-TS, which encrypts a tenth of each H.264 slice."""

import io
import re

import av
import numpy as np
from av.container import InputContainer

from tracer_service.media import aes
from tracer_service.watcher import media
from tracer_service.watcher.failures import SourceError

_CLEAR_START_BYTES, _BLOCK_BYTES, _PERIOD_BYTES = 32, 16, 160
_SLICE_TYPES = (1, 5)
_START_CODE = re.compile(rb"(\x00?\x00\x00\x01)")


def decrypted(content: bytes, key: bytes, iv: bytes) -> bytes:
    """Return a transport stream with the video alone."""
    result = io.BytesIO()
    with media.opened(content) as source, av.open(result, "w", format="mpegts") as target:
        video = media.video_of(source)
        if video.codec_context.name != "h264":
            raise SourceError("it uses SAMPLE-AES on MPEG-TS, which can be decrypted only for H.264")
        stream = target.add_stream_from_template(video)
        for packet in media.packets(source):
            plain = av.Packet(b"".join(_unit(each, key, iv) for each in _START_CODE.split(bytes(packet))))
            plain.stream, plain.time_base, plain.is_keyframe = stream, packet.time_base, packet.is_keyframe
            plain.pts, plain.dts = packet.pts, packet.dts
            target.mux(plain)
    return result.getvalue()


def decodes_cleanly(container: InputContainer) -> bool:
    """Return whether the first key frame decodes without errors, which is the only sign that a key is right."""
    codec = media.new_decoder(media.video_of(container), err_detect="explode")
    packet = next((each for each in media.packets(container) if each.is_keyframe), None)
    try:
        return not packet or not any(frame.is_corrupt for frame in codec.decode(packet) + codec.decode(None))
    except av.FFmpegError:
        return False


def _unit(unit: bytes, key: bytes, iv: bytes) -> bytes:
    if len(unit) <= _CLEAR_START_BYTES + _BLOCK_BYTES or unit[0] & 0x1F not in _SLICE_TYPES:
        return unit
    # The encrypted unit was escaped against start codes a second time.
    data = np.frombuffer(unit.replace(b"\0\0\3", b"\0\0"), np.uint8).copy()
    starts = np.arange(_CLEAR_START_BYTES, len(data) - _BLOCK_BYTES, _PERIOD_BYTES)
    places = (starts[:, None] + np.arange(_BLOCK_BYTES)).ravel()
    data[places] = np.frombuffer(aes.decrypted_blocks(data[places].tobytes(), key, iv, unpad=False), np.uint8)
    return data.tobytes()
