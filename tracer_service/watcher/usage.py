"""Measuring a process's CPU time and memory, on Linux."""

import os
from contextlib import suppress
from pathlib import Path

_TICKS_A_SECOND, _PAGE_BYTES = os.sysconf("SC_CLK_TCK"), os.sysconf("SC_PAGE_SIZE")
MACHINE_BYTES = os.sysconf("SC_PHYS_PAGES") * _PAGE_BYTES


def of_process(pid: int) -> tuple[float, int]:
    """Return the core-seconds and the bytes of a process and its children, or zeros if they cannot be read.

    The bytes leave out libraries' code, which all decoders share.
    """
    folder, used = Path(f"/proc/{pid}"), []
    with suppress(OSError, ValueError):
        # The four times are the process's own and its ended children's, each in user and in kernel mode.
        ticks = sum(map(int, (folder / "stat").read_bytes().rpartition(b")")[2].split()[11:15]))
        resident, shared = map(int, (folder / "statm").read_bytes().split()[1:3])
        used.append((ticks / _TICKS_A_SECOND, (resident - shared) * _PAGE_BYTES))
        used += (of_process(int(each)) for each in (folder / f"task/{pid}/children").read_bytes().split())
    return sum(seconds for seconds, _ in used), sum(memory for _, memory in used)
