"""Putting the packets of fragmented MP4 in order of time.

A fragment holds all its pictures and then all its sound. In that order, the sound of a long fragment would come too
late to be encoded.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import av

# A track counts as stopped once the other has been arriving for this long without it, or has sent this much.
_PATIENCE_SECONDS, _MOST_HELD_BYTES = 1.5, 256 << 20
# A longer wait for a packet is a pause between two fragments, and only this much of it counts.
_PAUSE_SECONDS = 0.1


def in_time_order(packets: Iterable[av.Packet[Any]], indexes: Iterable[int]) -> Iterator[av.Packet[Any]]:
    held: dict[int, deque[av.Packet[Any]]] = {index: deque() for index in indexes}
    stopped, held_bytes, waited, asked = set[int](), 0, 0.0, time.monotonic()
    for packet in packets:
        waited += min(time.monotonic() - asked, _PAUSE_SECONDS)
        held[packet.stream.index].append(packet)
        held_bytes += packet.size
        stopped.discard(packet.stream.index)
        if waited > _PATIENCE_SECONDS or held_bytes > _MOST_HELD_BYTES:
            stopped = {index for index, queue in held.items() if not queue}
        while any(held.values()) and all(queue or index in stopped for index, queue in held.items()):
            held_bytes, waited = held_bytes - (earliest := _pop_earliest(held.values())).size, 0.0
            yield earliest
        asked = time.monotonic()
    while any(held.values()):
        yield _pop_earliest(held.values())


def _pop_earliest(queues: Iterable[deque[av.Packet[Any]]]) -> av.Packet[Any]:
    return min(filter(None, queues), key=lambda queue: (queue[0].dts or 0) * (queue[0].time_base or 0)).popleft()
