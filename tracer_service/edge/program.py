"""`tracer edge`: nginx, and the reporter beside it."""

import hmac
import os
import shlex
import shutil
import socket
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

from tracer_service.edge import files, nginx
from tracer_service.edge.reporter import Reporter
from tracer_service.edge.request_log import RequestLog
from tracer_service.errors import UserError
from tracer_service.protocol import embedded_folder
from tracer_service.protocol.client.api import ApiError, Client
from tracer_service.protocol.reports import edge_name
from tracer_service.system.log import Log
from tracer_service.system.program import Program

log = Log(__name__)


@dataclass(frozen=True)
class Settings:
    nginx: files.EdgeSettings
    service_url: str
    # For nginx's files, the revocation lists and the cache. By default, it is under ~/.local/state/tracer.
    folder: Path | None = None
    # If False, the edge writes the files for an nginx that somebody else starts. It then stays running only if it has a
    # `reporter_port`.
    runs_nginx: bool = True
    reporter_port: int | None = None
    name: str | None = None
    network_key: bytes | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Status:
    # Whether nginx answers requests, and whether the service took the last report.
    is_serving: bool
    is_reporting: bool


class Edge(Program[Status]):
    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings, host, port = settings, settings.nginx.host, settings.nginx.port
        self._name = edge_name(settings.name or f"{socket.gethostname()}:{port}")
        self._folder = settings.folder or _state_home() / f"tracer/edge-{host}-{port}"
        self._reporter: Reporter | None = None

    @property
    def status(self) -> Status:
        return Status(self._reporter.is_answering, self._reporter.is_heard) if self._reporter else Status(False, False)

    async def work(self) -> None:
        settings, served = self._settings, self._settings.nginx
        if not os.geteuid():
            log.warning("nginx's workers will run as root; outside a container, run the edge under its own account")
        if served.reply_cache and not nginx.has_lua():
            log.warning(f"without nginx's Lua module, this edge serves far fewer viewers; {nginx.INSTALL_LUA}")
            served = replace(served, reply_cache=False)
        if settings.runs_nginx:
            nginx.executable()
        elif not settings.reporter_port:
            log.warning("without --reporter-port, the service neither sees this edge nor notices its shared links")
            return self._write(served)
        await _check_edge_token(settings.service_url, served.edge_token)
        if isinstance(served.origin, Path) and not served.origin.is_dir():
            log.warning(f"there is no folder {served.origin} yet, so every file is a 404")
        requests = RequestLog(settings.reporter_port or 0, self._derived("request log")[:12].hex())
        served, network_key = replace(served, log=requests.address), settings.network_key or self._derived("networks")
        self._reporter = Reporter(self._name, served, self._folder, requests, network_key)
        with closing(requests.socket):
            async with Client(settings.service_url, served.edge_token) as service, self._reporter.running(service):
                if not settings.runs_nginx:
                    self._write(served)
                    await self.until_stopping()
                elif not self.stopping.is_set():
                    await self._run_nginx(served)

    async def _run_nginx(self, served: files.EdgeSettings) -> None:
        try:
            with embedded_folder.locked(self._folder) as lock:
                # Clear the caches, which may hold files from a different origin.
                for cache in ("cache", "playlists"):
                    shutil.rmtree(self._folder / cache, ignore_errors=True)
                configuration = files.write(served, self._folder)
                log.info(f"Starting the edge at http://{served.address}/<token>/<event>/<file>", routine=True)
                await nginx.run(configuration, lock, self.stopping)
        except embedded_folder.DirectoryBusy:
            raise UserError(f"another edge is running from {self._folder}") from None

    def _write(self, served: files.EdgeSettings) -> None:
        configuration = shlex.quote(str(files.write(served, self._folder)))
        log.info(f"Start the edge with: nginx -e stderr -c {configuration} -g 'daemon off;'")

    def _derived(self, purpose: str) -> bytes:
        return hmac.digest(self._settings.nginx.edge_token.encode(), purpose.encode(), "sha256")


def _state_home() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")


async def _check_edge_token(url: str, token: str) -> None:
    """Fail early on a wrong token. The edge would otherwise look healthy, but never learn of a disconnect."""
    try:
        async with Client(url, token, timeout=3) as client:
            await client.revocations("_")
    except ApiError as error:
        if error.status in (401, 403):
            raise UserError(f"the service at {url} refuses TRACER_EDGE_TOKEN") from None
        if error.status != 404:
            log.warning(f"no disconnect takes effect until the service answers: {error}")
