"""Runs a command until this process's standard input closes, as it does when its parent dies.

Run as a script. The command inherits the given descriptor, which keeps the data directory locked for as
long as a server is writing to it.
"""

import os
import subprocess
import sys
import threading


def main() -> int:
    lock, *command = sys.argv[1:]
    server = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[int(lock)])

    def stop_at_end_of_input() -> None:
        os.read(sys.stdin.fileno(), 1)
        server.terminate()
        try:
            server.wait(20)
        except subprocess.TimeoutExpired:
            server.kill()

    threading.Thread(target=stop_at_end_of_input, daemon=True).start()
    return server.wait()


if __name__ == "__main__":
    sys.exit(main())
