"""Reading packets from a stream that may gain tracks while it runs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import av
from av.container import InputContainer


def demuxed(container: InputContainer, streams: Sequence[av.stream.Stream]) -> Iterator[av.Packet[Any]]:
    # PyAV 18 raises IndexError at the end of a stream that has gained tracks. By then it has flushed the known tracks.
    with suppress(IndexError):
        yield from container.demux(list(streams))
