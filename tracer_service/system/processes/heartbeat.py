"""How a child tells its supervisor that it is making progress: it writes a byte to a pipe that it inherited."""

import math
import os
import time
from contextlib import suppress

# The variable that gives a child the pipe's descriptor.
VARIABLE = "_TRACER_HEARTBEAT"
_INTERVAL_SECONDS = 0.5

# Remove the variable, because this process's own children do not inherit the pipe.
_pipe = int(os.environ.pop(VARIABLE, -1))
_last = -math.inf


def is_supervised() -> bool:
    return _pipe >= 0


def beat() -> None:
    """Call this each time that the program has done its work once more. Without a supervisor, it does nothing."""
    global _last
    if is_supervised() and time.monotonic() - _last >= _INTERVAL_SECONDS:
        _last = time.monotonic()
        with suppress(OSError):
            os.write(_pipe, b".")


class Listener:
    """The supervisor's end. Neither end ever blocks."""

    def __init__(self) -> None:
        self._ours, self.descriptor = os.pipe()
        os.set_blocking(self._ours, False)
        os.set_blocking(self.descriptor, False)

    def has_heard(self) -> bool:
        """Return whether a beat has arrived since the last call."""
        with suppress(BlockingIOError):
            return bool(os.read(self._ours, 1 << 16))
        return False

    def close(self) -> None:
        os.close(self._ours)
        os.close(self.descriptor)
