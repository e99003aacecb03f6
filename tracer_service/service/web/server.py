"""Running a replica behind its HTTP server, with the embedded servers if it has them."""

import asyncio
import json
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from typing import Any

import uvicorn
from fastapi import FastAPI
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from tracer_service import __version__
from tracer_service.protocol import embedded_folder as directory
from tracer_service.service.runtime.embedded import servers
from tracer_service.service.runtime.replica import kernels
from tracer_service.service.runtime.replica.config import Config, ConfigError
from tracer_service.service.runtime.service import Service
from tracer_service.service.web.app import create_app
from tracer_service.system.log import Log
from tracer_service.system.program import Program
from tracer_service.system.urls import bracketed, local_host, split_listen

log = Log(__name__)
# Keep idle connections longer than load balancers do. If this end closed first, a request in transit would get a 502.
_IDLE_SECONDS = 620
# The limit on a request's first line and headers. uvicorn's httptools parser would buffer any amount.
MAX_HEADERS = 64 << 10
_BODY = json.dumps({"detail": f"a request's address and headers may hold at most {MAX_HEADERS:,} bytes"})
_REFUSAL = (
    "HTTP/1.1 431 Request Header Fields Too Large\r\ncontent-type: application/json\r\n"
    f"content-length: {len(_BODY)}\r\nconnection: close\r\n\r\n{_BODY}"
).encode()


class LimitedHeaders(HttpToolsProtocol):
    """Limits the bytes read since the parser last completed a part, which also covers a chunked body's trailers."""

    _bytes_left = MAX_HEADERS

    def data_received(self, data: bytes) -> None:
        while data and not self.transport.is_closing():
            if not self._bytes_left:
                self.transport.write(_REFUSAL)
                return self.transport.close()
            piece, data = data[: self._bytes_left], data[self._bytes_left :]
            self._bytes_left -= len(piece)
            super().data_received(piece)

    def on_headers_complete(self) -> None:
        self._bytes_left = MAX_HEADERS
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._bytes_left = MAX_HEADERS
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._bytes_left = MAX_HEADERS
        super().on_message_complete()


@dataclass(frozen=True)
class Running:
    url: str
    config: Config
    service: Service


class _Uvicorn(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Do not install uvicorn's signal handlers. The code that runs the whole service handles signals."""
        yield


@asynccontextmanager
async def running(config: Config) -> AsyncIterator[Running]:
    async with AsyncExitStack() as stack:
        if config.embedded:
            config = await stack.enter_async_context(servers.running(config, config.embedded))
        config.require("redis", "mqtt", "master_key", "api_token")
        listener = stack.enter_context(listen(config.listen))
        # Other replicas would hand their feeds to one that cannot trace yet. An embedded service has no others.
        service = Service(config, await kernels.prepare(may_leave_for_later=bool(config.embedded)))
        app = create_app(service)
        await stack.enter_async_context(service)
        host, port = listener.getsockname()[:2]
        host = local_host(host)
        url, mqtt = f"http://{bracketed(host)}:{port}", str(config.broker_address())
        if config.embedded:
            directory.publish_addresses(config.embedded, url, mqtt)
        await stack.enter_async_context(http_server(app, listener))
        log.info("listening", url=url, mqtt=mqtt, replica=service.context.replica, version=__version__)
        token: dict[str, Any] = {"token_file": str(config.embedded / "api_token")} if config.embedded else {}
        log.info("the console is open", url=f"{url}/console/", **token)
        yield Running(url, config, service)


@asynccontextmanager
async def http_server(app: FastAPI, listener: socket.socket) -> AsyncIterator[None]:
    server = _Uvicorn(
        uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            lifespan="off",
            http=LimitedHeaders,
            ws="none",
            # Ignore X-Forwarded-For, because the sign-in proxy is recognised by the address that actually connects.
            proxy_headers=False,
            timeout_keep_alive=_IDLE_SECONDS,
            timeout_graceful_shutdown=3,
        )
    )
    serving = asyncio.create_task(server.serve([listener]), name="http")
    try:
        yield
    finally:
        server.should_exit = True
        await serving


class Server(Program[Running | None]):
    """The service as a program. It runs until it is stopped, or until the store turns out to be unusable."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config
        self._running: Running | None = None

    @property
    def status(self) -> Running | None:
        """None until the service listens."""
        return self._running

    async def work(self) -> None:
        async with running(self._config) as self._running:
            refusal = self._running.service.refusal
            refusal.add_done_callback(lambda _: self.stopping.set())
            await self.until_stopping()
        if refusal.done():
            raise ConfigError(str(refusal.result()))
        log.info("stopped")


def listen(address: str) -> socket.socket:
    try:
        host, port = split_listen(address)
        family, both = socket.AF_INET6 if ":" in host else socket.AF_INET, host == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server((host, port), family=family, dualstack_ipv6=both)
    except OSError as error:
        raise ConfigError(f"cannot listen on {address}: {error.strerror}") from None
    # Every connection inherits this option. Without it, each reply waits 40 ms for a delayed TCP acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
