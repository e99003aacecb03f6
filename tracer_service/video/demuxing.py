"""Reading packets from a stream that may gain tracks while it runs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import av
from av.container import InputContainer


def demuxed(container: InputContainer, streams: Sequence[av.stream.Stream]) -> Iterator[av.Packet[Any]]:
    # At the end, after it has flushed the tracks that it knows, PyAV 18 fails on those that were added since.
    with suppress(IndexError):
        yield from container.demux(list(streams))
