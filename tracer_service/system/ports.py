"""Finding a port for a bundled server."""

import socket
from contextlib import suppress

LOOPBACK = "127.0.0.1"


def free_port(host: str = LOOPBACK, preferred: int = 0) -> int:
    with socket.create_server((host, preferred), family=socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
        port: int = probe.getsockname()[1]
    return port


def is_listening(host: str, port: int) -> bool:
    with suppress(OSError), socket.create_connection((host, port), 1):
        return True
    return False
