"""What one new segment costs the origin, with a short window and with a six-hour one."""

import logging
import statistics
import tempfile
import threading
import time
from logging.handlers import BufferingHandler
from pathlib import Path

from benchmarks.timing import Table, ms
from tracer_service.origin.folders import Folder
from tracer_service.origin.follower import Follower
from tracer_service.origin.output import OutputFolder

RENDITIONS, SECONDS, FRAMES = 6, 2, 50
# The timed segments are of 1 to 6 Mbit/s. The window's older ones are small, as their size costs nothing later.
_PACKETS_PER_MEGABIT = 27
_POLL_SECONDS = 0.05


def _segment(number: int, variant: str, frames: int, packets: int) -> bytes:
    """MPEG-TS with the headers that the origin reads, and no real pictures."""
    content = []
    for frame in range(frames):
        ticks = (number * frames + frame) * SECONDS * 90_000 // frames
        stamp = 0x21 << 32 | (ticks >> 30) << 33 | (ticks >> 15 & 0x7FFF) << 17 | 1 << 16 | (ticks & 0x7FFF) << 1 | 1
        first = b"\x47\x41\x00\x10\0\0\x01\xe0\0\0\x80\x80\x05" + stamp.to_bytes(5)
        kinds = first, *[b"\x47\x01\x00\x10"] * (packets - 2), b"\x47\x01\x00\x30\x01\x00"
        content += [each.ljust(188, variant.encode()) for each in kinds]
    return b"".join(content)


class _Packager:
    def __init__(self, root: Path, window: int) -> None:
        self._root, self._window = root, window
        self._folders = [(variant, rung) for variant in "ab" for rung in range(RENDITIONS)]
        for variant, rung in self._folders:
            (root / variant / str(rung)).mkdir(parents=True)
        for number in range(window):
            for variant in "ab":
                (first := root / variant / f"0/{number}.ts").write_bytes(_segment(number, variant, 2, 2))
                for rung in range(1, RENDITIONS):
                    (root / variant / f"{rung}/{number}.ts").hardlink_to(first)
        self.list(window - 1)

    def add(self, number: int) -> None:
        for variant, rung in self._folders:
            content = _segment(number, variant, FRAMES, (rung + 1) * _PACKETS_PER_MEGABIT)
            (self._root / variant / f"{rung}/{number}.ts").write_bytes(content)

    def list(self, newest: int) -> None:
        first = newest + 1 - self._window
        text = f"#EXTM3U\n#EXT-X-TARGETDURATION:{SECONDS}\n#EXT-X-MEDIA-SEQUENCE:{first}\n"
        text += "".join(f"#EXTINF:{SECONDS:.6f},\n{number}.ts\n" for number in range(first, newest + 1))
        for variant, rung in self._folders:
            (draft := self._root / variant / f"{rung}/.draft").write_text(text)
            draft.replace(draft.with_name("live.m3u8"))


def _row(root: Path, window: int, segments: int) -> list[str]:
    packager, warnings = _Packager(root, window), BufferingHandler(1000)
    warnings.setLevel(logging.WARNING)
    logging.getLogger("tracer_service.origin").addHandler(warnings)
    follower = Follower((Folder(root / "a"), Folder(root / "b")), OutputFolder(root / "out"), ("", SECONDS), 3)
    began = time.perf_counter()
    follower.look()
    start, listed, delays = time.perf_counter() - began, dict[int, float](), list[float]()

    def package() -> None:
        for number in range(window, window + segments):
            due = time.perf_counter() + SECONDS
            packager.add(number)
            packager.list(number)
            listed[number] = time.perf_counter()
            time.sleep(max(due - time.perf_counter(), 0))

    thread, cpu = threading.Thread(target=package), time.thread_time()
    thread.start()
    while thread.is_alive():
        follower.look()
        newest = min(track.entries[-1].sequence for track in follower.state.tracks.values())
        delays += [time.perf_counter() - listed.pop(number) for number in list(listed) if number <= newest]
        time.sleep(_POLL_SECONDS)
    cpu = (time.thread_time() - cpu) / segments
    logging.getLogger("tracer_service.origin").removeHandler(warnings)
    said = [record.getMessage() for record in warnings.buffer]
    if len(delays) < segments or said:
        raise RuntimeError(f"the origin published {len(delays)} of {segments} segments: {said}")
    return [f"{window:,}", ms(cpu), ms(statistics.median(delays)), ms(max(delays)), f"{start:.1f} s"]


def measure(windows: tuple[int, ...] = (30, 10_000), segments: int = 10) -> Table:
    rows = [["Segments in the window", "CPU for each new segment", "Median delay", "Longest delay", "First start"]]
    for window in windows:
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(_row(Path(scratch), window, segments))
    return rows
