"""RTMPS to an IP address that was checked, with the host's name in the TLS handshake.

FFmpeg sends no server name when it is given an IP address, and a server with many names then refuses. So FFmpeg speaks
plain RTMP to a port on loopback, and this module adds the TLS. Like FFmpeg, it does not check the certificate.
"""

import select
import socket
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tracer_service.system import http
from tracer_service.watcher.failures import SourceError
from tracer_service.watcher.fetching import WAIT_SECONDS, cause_of


@contextmanager
def tunnel(address: str, port: int, name: str) -> Iterator[int]:
    """Connect, and yield a port on 127.0.0.1 that passes one connection on."""
    try:
        plain = socket.create_connection((address, port), WAIT_SECONDS)
        server = http.any_certificate().wrap_socket(plain, server_hostname=name)
    except OSError as error:
        raise SourceError(f"the connection failed: {cause_of(error)}") from None
    with server, socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(WAIT_SECONDS)
        threading.Thread(target=_pass_on, args=(listener, server), daemon=True).start()
        yield listener.getsockname()[1]


def _pass_on(listener: socket.socket, server: ssl.SSLSocket) -> None:
    # `select` raises ValueError once the tunnel has been closed.
    with suppress(OSError, ValueError), listener.accept()[0] as player:
        while True:
            for side in [server] if server.pending() else select.select([server, player], [], [])[0]:
                # A TLS record may hold no data, so a read that waited could hold up the other direction.
                side.settimeout(0)
                try:
                    data = side.recv(1 << 16)
                except ssl.SSLWantReadError:
                    continue
                finally:
                    side.settimeout(None)
                if not data:
                    return
                (player if side is server else server).sendall(data)
