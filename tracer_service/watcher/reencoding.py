"""Encoding a drill's video again, as a pirate would, so that the mark is read from pictures and not from our bytes."""

from __future__ import annotations

import io
from fractions import Fraction

import av
from av.container import InputContainer

from tracer_service.watcher import media
from tracer_service.watcher.failures import SourceError

HEIGHT, KILOBITS = 360, 700
_CLOCK = Fraction(1, 90_000)


def reencoded(segment: InputContainer) -> InputContainer:
    video, output = media.video_of(segment), io.BytesIO()
    width, height = media.size_of(video)
    decoder = media.new_decoder(video)
    with av.open(output, "w", format="mpegts") as container:
        # Each segment is an encode of its own, so it takes a constant quality with a limit, and no average rate.
        options = {"preset": "veryfast", "crf": "26", "maxrate": f"{KILOBITS}k", "bufsize": f"{KILOBITS}k", "bf": "0"}
        stream = container.add_stream("libx264", video.guessed_rate or 25, options, time_base=_CLOCK)
        has_frames = False
        for packet in (*media.packets(segment), None):
            for frame in decoder.decode(packet):
                if not has_frames:
                    scale = min(HEIGHT / frame.height, 1)
                    width, height = (max(2 * round(side * scale / 2), 2) for side in (frame.width, frame.height))
                    stream.width, stream.height, stream.codec_context.thread_count, has_frames = width, height, 1, True
                small = frame.reformat(width, height, "yuv420p")
                small.pts, small.time_base = round((frame.pts or 0) * (video.time_base or 0) / _CLOCK), _CLOCK
                container.mux(stream.encode(small))
        if not has_frames:
            raise SourceError("a segment has no picture that can be decoded")
        container.mux(stream.encode(None))
    return media.opened(output.getvalue())
