"""One address in front of several servers, like that of a managed service or a load balancer."""

import selectors
import socket
import socketserver
import threading
from contextlib import suppress
from types import TracebackType
from typing import Self

from simulator.rig.process import HOST, free_port


class Endpoint(socketserver.ThreadingTCPServer):
    """A TCP relay. New connections go to the port `target`, and changing it does not affect open ones."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, target: int) -> None:
        self.target, self.port = target, free_port()
        super().__init__((HOST, self.port), _Relay)

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.shutdown()
        self.server_close()


class _Relay(socketserver.BaseRequestHandler):
    server: Endpoint

    def handle(self) -> None:
        with (
            suppress(OSError),
            socket.create_connection((HOST, self.server.target)) as upstream,
            selectors.DefaultSelector() as selector,
        ):
            for source, sink in ((self.request, upstream), (upstream, self.request)):
                source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                selector.register(source, selectors.EVENT_READ, (source, sink))
            while True:
                for ready, _ in selector.select():
                    source, sink = ready.data
                    if not (data := source.recv(1 << 20)):
                        return
                    sink.sendall(data)
