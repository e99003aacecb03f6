"""Stops the children of a process that died without stopping them, for example after `kill -9`.

It runs as a script, and reads a pipe from that process. The line "+PID" adds a child, and "-PID" removes one.
"""

import os
import signal
import sys
import time

PATIENCE_SECONDS = 20.0


def signal_group(leader: int, number: int) -> bool:
    """Send a signal to a process group. Return False if the group no longer exists."""
    try:
        os.killpg(leader, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def main() -> None:
    children: set[int] = set()
    for line in sys.stdin:
        (children.add if line[0] == "+" else children.discard)(int(line[1:]))
    for child in children:
        signal_group(child, signal.SIGTERM)
        signal_group(child, signal.SIGCONT)
    deadline = time.monotonic() + PATIENCE_SECONDS
    while (children := {each for each in children if signal_group(each, 0)}) and time.monotonic() < deadline:
        time.sleep(0.05)
    for child in children:
        signal_group(child, signal.SIGKILL)


if __name__ == "__main__":
    main()
