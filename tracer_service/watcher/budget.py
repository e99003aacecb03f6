"""Dividing a watcher's memory, disk and CPU among its sources, whatever their servers send."""

import math
import os
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tracer_service.system.processes.child import Child
from tracer_service.system.processes.forks import Fork
from tracer_service.watcher.recent_work import CHARGE
from tracer_service.watcher.turns import Turns

# A source may use this many cores on average. It can save up unused time, for a search or for a playlist's backlog.
SOURCE_CORES, SAVED_CORE_SECONDS = 1.0, 20.0
# A source that has less than this left is about to be paused.
_LOW_CORE_SECONDS = 2.0
# Savings are no use when many sources spend them at once. So all together may be only this far ahead of the cores
# before they count as short of CPU.
_BURST_SECONDS, _SPENT_CORE_SECONDS = 10.0, 0.01
# A source is new for this long after its first video. If there are more new sources than this for each core, only
# their key frames are read, which leaves the CPU for their searches.
_NEW_SECONDS, _MOST_NEW_A_CORE = 20.0, 4
# The rest of the cores' time is for the watcher's own work, and for catching up.
_GIVEN_SHARE = 0.75
# With many decoders, they are measured less often, so that measuring stays cheap.
_CHECK_SECONDS, _CHECK_SECONDS_A_DECODER = 0.2, 0.01
# A source counts as slowed for this long after a pause, and as thinned for this long after frames were left out.
_SLOWED_SECONDS, _THINNED_SECONDS = 5.0, 20.0
_WAIT_SECONDS = 0.5
_TICKS_A_SECOND, _PAGE_BYTES = os.sysconf("SC_CLK_TCK"), os.sysconf("SC_PAGE_SIZE")
MACHINE_BYTES = os.sysconf("SC_PHYS_PAGES") * _PAGE_BYTES
Process = Child | Fork


@dataclass(frozen=True)
class Limits:
    """The limits on all sources together."""

    memory_bytes: float = math.inf
    disk_bytes: float = math.inf
    # None lets a lone source run at full speed.
    cores: float | None = None


class Share:
    """What one source uses. It outlasts the source's decoders, so that a new decoder gets no new CPU time."""

    def __init__(self, budget: "Budget") -> None:
        self._budget, self.turns = budget, budget.turns
        # The pictures that its reader holds, those that wait for its reader, and the size of its download.
        self.held_bytes = self.queued_bytes = self.disk_bytes = 0
        # The CPU time that it may still use. It is paused while this is negative.
        self.core_seconds = SAVED_CORE_SECONDS
        self._paused_at = self._thinned_at = self._first_video_at = -math.inf
        self.may_run = threading.Event()
        self.may_run.set()
        # Whether its latest decoder was stopped because the watcher's memory was full.
        self.lacks_memory = False
        self._decoder_seconds = 0.0
        # What the decoder had when it was forked, most of which it goes on sharing with the others.
        self._inherited_bytes = 0

    @property
    def is_slowed(self) -> bool:
        return time.monotonic() - self._paused_at < _SLOWED_SECONDS

    @property
    def is_thinned(self) -> bool:
        return time.monotonic() - self._thinned_at < _THINNED_SECONDS

    def note_thinning(self) -> None:
        """Record that only key frames are being read, for lack of CPU."""
        self._thinned_at = time.monotonic()

    def note_video(self) -> None:
        if self._first_video_at == -math.inf:
            self._first_video_at = time.monotonic()

    @property
    def is_new(self) -> bool:
        return time.monotonic() - self._first_video_at < _NEW_SECONDS

    @property
    def lacks_cpu(self) -> bool:
        is_one_of_many = self.is_new and self._budget.has_many_new
        return self.core_seconds < self._budget.low_core_seconds or self.turns.are_crowded or is_one_of_many

    @contextmanager
    def running(self, decoder: Process) -> Iterator[None]:
        """Measure and limit this decoder until the block ends."""
        self.lacks_memory, self._decoder_seconds = False, 0.0
        self._inherited_bytes = _usage(decoder.pid)[1]
        self.may_run.set()
        try:
            with self._budget.including(self, decoder):
                yield
        finally:
            self.disk_bytes = 0
            self.may_run.set()

    def charge(self, core_seconds: float) -> None:
        with self._budget.lock:
            self.core_seconds -= core_seconds

    def steps(self, stop: threading.Event) -> Iterator[None]:
        """Yield whenever the source may work, until `stop` is set.

        The CPU time of the calling thread, and of the shared work that it starts, is charged to the source.
        """
        CHARGE.set(self.charge)
        charged_until = time.thread_time()
        while not stop.is_set():
            if self.may_run.wait(_WAIT_SECONDS):
                yield
            self.charge((now := time.thread_time()) - charged_until)
            charged_until = now

    def use_disk(self, size: int) -> bool:
        """Return whether the source's download may have this size."""
        with self._budget.lock:
            if is_granted := size <= self.disk_bytes or self._budget.has_disk(size - self.disk_bytes):
                self.disk_bytes = size
        return is_granted

    def measure(self, decoder: Process) -> int:
        """Charge the decoder's CPU time since the last call, and return the source's memory in bytes."""
        seconds, memory = _usage(decoder.pid)
        self.charge(max(seconds - self._decoder_seconds, 0))
        self._decoder_seconds = max(seconds, self._decoder_seconds)
        return max(memory - self._inherited_bytes, 0) + self.held_bytes + self.queued_bytes

    def pause_or_resume(self, decoder: Process) -> None:
        if self.core_seconds < 0 and not self.lacks_memory:
            self._paused_at = time.monotonic()
            self.may_run.clear()
            decoder.send_signal(signal.SIGSTOP)
        elif not self.may_run.is_set():
            decoder.send_signal(signal.SIGCONT)
            self.may_run.set()


class Budget:
    def __init__(self, limits: Limits) -> None:
        self._limits, self.lock = limits, threading.RLock()
        self._decoders: dict[Share, Process] = {}
        self._is_checking = False
        self.turns = Turns(limits.cores or os.cpu_count() or 1)
        # A source that has less CPU time than this left is short of it.
        self.low_core_seconds = _LOW_CORE_SECONDS

    @contextmanager
    def including(self, share: Share, decoder: Process) -> Iterator[None]:
        with self.lock:
            self._decoders[share] = decoder
            if not self._is_checking:
                self._is_checking = True
                threading.Thread(target=self._check_while_needed, daemon=True).start()
        try:
            yield
        finally:
            with self.lock:
                del self._decoders[share]

    @property
    def has_many_new(self) -> bool:
        return sum(each.is_new for each in self._decoders.copy()) > _MOST_NEW_A_CORE * (self._limits.cores or math.inf)

    def has_disk(self, more: int) -> bool:
        """Downloads never take over half of the free space, because the origin or Redis may be on the same disk."""
        wanted = more + sum(each.disk_bytes for each in self._decoders)
        return wanted <= min(self._limits.disk_bytes, shutil.disk_usage(tempfile.gettempdir()).free - more)

    def _check_while_needed(self) -> None:
        checked = time.monotonic()
        while True:
            time.sleep(max(_CHECK_SECONDS, _CHECK_SECONDS_A_DECODER * len(self._decoders)))
            with self.lock:
                if not (decoders := self._decoders.copy()):
                    self._is_checking = False
                    return
            # Measure without the lock, which every source's thread needs.
            memory, now = {each: share.measure(each) for share, each in decoders.items()}, time.monotonic()
            with self.lock:
                self._stop_the_largest({share: memory.get(each, 0) for share, each in self._decoders.items()})
                if self._limits.cores is not None:
                    self._give_time(self._limits.cores, now - checked)
                    for share, decoder in self._decoders.items():
                        share.pause_or_resume(decoder)
            checked = now

    def _stop_the_largest(self, memory: dict[Share, int]) -> None:
        total = 0
        for share in sorted((each for each in memory if not each.lacks_memory), key=memory.__getitem__):
            if (total := total + memory[share]) > self._limits.memory_bytes:
                share.lacks_memory = True
                self._decoders[share].kill()

    def _give_time(self, cores: float, seconds: float) -> None:
        """Divide the cores' time equally. What a source has no use for goes to those that need more."""
        left, shares = _GIVEN_SHARE * cores * seconds, sorted(self._decoders, key=lambda each: -each.core_seconds)
        for index, share in enumerate(shares):
            given = min(left / (len(shares) - index), SOURCE_CORES * seconds, SAVED_CORE_SECONDS - share.core_seconds)
            share.core_seconds += given
            left -= given
        spenders = sum(each.core_seconds < SAVED_CORE_SECONDS - _SPENT_CORE_SECONDS for each in shares)
        self.low_core_seconds = max(SAVED_CORE_SECONDS - _BURST_SECONDS * cores / max(spenders, 1), _LOW_CORE_SECONDS)


def _usage(pid: int) -> tuple[float, int]:
    """Return the core-seconds and the bytes of a process and its children, or zeros where /proc does not give them.

    The bytes leave out libraries' code, which all decoders share.
    """
    folder, used = Path(f"/proc/{pid}"), []
    with suppress(OSError, ValueError):
        # The four times are the process's own and its ended children's, each in user and in kernel mode.
        ticks = sum(map(int, (folder / "stat").read_bytes().rpartition(b")")[2].split()[11:15]))
        resident, shared = map(int, (folder / "statm").read_bytes().split()[1:3])
        used.append((ticks / _TICKS_A_SECOND, (resident - shared) * _PAGE_BYTES))
        used += (_usage(int(each)) for each in (folder / f"task/{pid}/children").read_bytes().split())
    return sum(seconds for seconds, _ in used), sum(memory for _, memory in used)
