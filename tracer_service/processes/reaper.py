"""Stops the children of a process that has died without doing so itself, as after `kill -9`.

Run as a script, with a pipe from that process as its input. A line "+PID" names a child, and "-PID" one that has ended.
"""

import os
import signal
import sys
import time

PATIENCE_SECONDS = 20.0


def signal_group(leader: int, number: int) -> bool:
    """False if no process of the group is left."""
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
