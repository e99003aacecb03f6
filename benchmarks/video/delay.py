"""Timing each picture of a transport stream on its way through a program, over UDP on loopback."""

import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import groupby
from pathlib import Path

import psutil

from simulator.rig.process import HOST, free_port, wait_for
from tracer_service.media.transport_stream import PACKET, TICKS
from tracer_service.system.processes.child import Child

# ffmpeg gives the first track this PID.
_VIDEO_PID = 0x100
_DATAGRAM_BYTES, _BUFFER_BYTES, _DRAIN_SECONDS = 7 * PACKET, 8 << 20, 2


def delays(feed: Path, rate: int, command: Callable[[str, Sequence[str]], Sequence[object]]) -> list[float | None]:
    """Send the feed in real time to `command(input, outputs)`, and return each picture's delay, or None if it is lost.

    The delay lasts from when the picture's first packet is sent until its last has arrived on both outputs.
    """
    port, sent, arrivals = free_port(), dict[int | None, float](), [dict[int | None, float]() for _ in "ab"]
    pictures = [
        (ticks, b"".join(each for _, each in group)) for ticks, group in groupby(_timed([feed.read_bytes()]), _first)
    ]
    with ExitStack() as stack:
        sender, *outputs = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(3))
        done, receivers = threading.Event(), []
        stack.callback(done.set)
        for output, arrived in zip(outputs, arrivals, strict=True):
            output.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            output.bind((HOST, 0))
            receivers.append(threading.Thread(target=_receive, args=(output, arrived, done)))
            receivers[-1].start()
        places = [f"udp://{HOST}:{each.getsockname()[1]}" for each in outputs]
        words = list(map(str, command(f"udp://{HOST}:{port}", places)))
        child = stack.enter_context(Child(words, stdin=subprocess.DEVNULL))
        listening = psutil.Process(child.pid).net_connections
        wait_for(lambda: any(each.laddr and each.laddr.port == port for each in listening("udp")), "the input to open")
        began = time.monotonic()
        for count, (ticks, packets) in enumerate(pictures):
            for at in range(0, len(packets), _DATAGRAM_BYTES):
                # A link spreads a picture over its duration.
                if (early := began + (count + at / len(packets)) / rate - time.monotonic()) > 0.002:
                    time.sleep(early)
                sent.setdefault(ticks, time.monotonic())
                sender.sendto(packets[at : at + _DATAGRAM_BYTES], (HOST, port))
        time.sleep(_DRAIN_SECONDS)
        done.set()
        for receiver in receivers:
            receiver.join()
    # The last pictures stay in the decoder, because no more follow them.
    shown = sorted(filter(None, sent))
    counted = [each for each in shown if each < shown[-1] - TICKS]
    return [
        max(each[ticks] for each in arrivals) - sent[ticks] if all(ticks in each for each in arrivals) else None
        for ticks in counted
    ]


def _first(pair: tuple[int | None, bytes]) -> int | None:
    return pair[0]


def _receive(output: socket.socket, arrived: dict[int | None, float], done: threading.Event) -> None:
    def datagrams() -> Iterator[bytes]:
        output.settimeout(0.1)
        while not done.is_set():
            with suppress(TimeoutError):
                yield output.recv(65_536)

    for ticks, packet in _timed(datagrams()):
        if _is_video(packet) and packet[3] & 0x10:
            arrived[ticks] = time.monotonic()


def _timed(chunks: Iterator[bytes] | list[bytes]) -> Iterator[tuple[int | None, bytes]]:
    """Yield each packet with the timestamp of the last picture that has begun."""
    ticks = None
    for chunk in chunks:
        for packet in (chunk[at : at + PACKET] for at in range(0, len(chunk), PACKET)):
            if packet[1] & 0x40 and _is_video(packet):
                start = 5 + packet[4] if packet[3] & 0x20 else 4
                stamp = int.from_bytes(packet[start + 9 : start + 14])
                ticks = (stamp >> 33 & 7) << 30 | (stamp >> 17 & 0x7FFF) << 15 | stamp >> 1 & 0x7FFF
            yield ticks, packet


def _is_video(packet: bytes) -> bool:
    return (packet[1] & 0x1F) << 8 | packet[2] == _VIDEO_PID
