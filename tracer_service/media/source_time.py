"""A label in a segment's key frame with that picture's timestamp in the encoder's input.

Each encoder's own timestamps start at zero, so the origin needs the label to find one moment in the output of two. It
is a SEI message of "user data unregistered", which decoders ignore and Common Encryption leaves in the clear. It is the
same in every variant. Version 1 has the ticks of MPEG-TS's clock as nine hexadecimal digits.
"""

import re

from tracer_service.media.transport_stream import TICKS, WRAP

_IDENTIFIER = b"tracer.source.v1"
_LABEL = re.compile(re.escape(_IDENTIFIER) + rb"([0-9a-f]{9})")
# The label comes before the first picture's data.
_SEARCHED_BYTES = 1 << 16


def message(seconds: float) -> bytes:
    payload = _IDENTIFIER + b"%09x" % (round(seconds * TICKS) % WRAP)
    return bytes([5, len(payload)]) + payload + b"\x80"


def labelled(segment: bytes) -> float | None:
    found = _LABEL.search(segment, 0, _SEARCHED_BYTES)
    return int(found[1], 16) / TICKS if found else None
