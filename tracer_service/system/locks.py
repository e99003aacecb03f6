"""Keeping a second process out of a folder, with a lock file. The kernel releases the lock when its holder dies."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def exclusive(file: Path, if_held: Exception, wait_seconds: float = 0, mode: int = 0o666) -> Iterator[int]:
    """Yields the lock's descriptor, which a child process can inherit to keep holding the lock."""
    file.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(file, os.O_CREAT | os.O_RDWR, mode)
    try:
        deadline = time.monotonic() + wait_seconds
        while not _try_lock(descriptor):
            if time.monotonic() >= deadline:
                raise if_held
            time.sleep(0.05)
        yield descriptor
    finally:
        os.close(descriptor)


def is_held(file: Path) -> bool:
    with suppress(FileNotFoundError), file.open() as opened:
        return not _try_lock(opened.fileno())
    return False


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
