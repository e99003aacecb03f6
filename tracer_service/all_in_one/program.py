"""`tracer up` as a program: it starts the five parts in order, and sets up the event and a test viewer."""

import asyncio
import os
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any

from tracer_service.all_in_one.parts import Parts
from tracer_service.edge import nginx
from tracer_service.errors import UserError
from tracer_service.protocol import embedded_folder
from tracer_service.protocol.client.api import ApiError, Client
from tracer_service.service.runtime.replica.config import Config, reveal
from tracer_service.system.log import Log
from tracer_service.system.program import Program
from tracer_service.system.urls import LOOPBACK, bracketed, free_port, is_listening, local_host, split_listen
from tracer_service.tracing.settings import LETTERS

log = Log(__name__)
_NEW_EVENT = {"users": 10_000, "segment_seconds": 1}
_MASTER_PLAYLIST = "master.m3u8"


@dataclass(frozen=True)
class Settings:
    event: str
    source: str
    folder: Path
    event_settings: dict[str, Any] = field(default_factory=dict)
    # HOST:PORT for the service, the edge and the broker. None takes the usual port on loopback, or else a free one.
    listen: str | None = None
    edge_listen: str | None = None
    mqtt_listen: str | None = None
    # Further options for `tracer encode`, `tracer edge`, `tracer watcher` and `tracer origin`.
    encoder_options: Sequence[str] = ()
    edge_options: Sequence[str] = ()
    watcher_options: Sequence[str] = ()
    origin_options: Sequence[str] = ()


@dataclass(frozen=True)
class Status:
    # The service's address, once it is ready.
    url: str | None = None
    is_on_air: bool = False
    test_viewer: str | None = None
    # The address of the test viewer's stream.
    stream: str | None = None


@dataclass(frozen=True)
class _Listener:
    host: str
    port: int

    def __str__(self) -> str:
        return f"{bracketed(self.host)}:{self.port}"

    @property
    def local(self) -> "_Listener":
        return _Listener(local_host(self.host), self.port)


class AllInOne(Program[Status]):
    def __init__(self, settings: Settings, show: Callable[[Status], None] = lambda _: None) -> None:
        """`show` is called when the service is ready, and again when the stream is on air."""
        super().__init__()
        self._settings, self._show, self._status = settings, show, Status()

    @property
    def status(self) -> Status:
        return self._status

    async def work(self) -> None:
        settings = self._settings
        nginx.executable()
        if "://" not in settings.source and settings.source != "-" and not Path(settings.source).exists():
            raise UserError(f"there is no file {settings.source}")
        if embedded_folder.in_use(settings.folder):
            raise UserError(f"{settings.folder} is in use by another tracer")
        async with AsyncExitStack() as stack:
            starting, stopping = asyncio.create_task(self._start(stack)), asyncio.create_task(self.until_stopping())
            stopping.add_done_callback(lambda _: starting.cancel())
            with suppress(asyncio.CancelledError):
                await starting
            await stopping
            log.info("Stopping.")

    async def _start(self, stack: AsyncExitStack) -> None:
        settings, event, folder = self._settings, self._settings.event, self._settings.folder.absolute()
        service, edge = _listener(settings.listen, 8080), _listener(settings.edge_listen, 8081)
        broker, url = _listener(settings.mqtt_listen, 1883), f"http://{service.local}"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        (folder / "logs").mkdir(exist_ok=True)
        (origin := folder / "origin").mkdir(exist_ok=True)
        encoded = folder / "encoded" / event
        parts = Parts(folder / "logs", os.environ | {"TRACER_EMBEDDED": str(folder), "TRACER_URL": url})
        await stack.enter_async_context(parts.running("service", "serve", "--listen", service, "--mqtt-listen", broker))
        async with await _client(parts, url, folder) as client:
            described = await _ensure_event(client, event, settings.event_settings)
            serving = "--listen", edge, "--state", folder / "edge", *settings.edge_options
            known = "--segment-seconds", described["segment_seconds"], "--variants", described["variants"]
            encoding = "--stay-live", *known, *settings.encoder_options
            folders = [encoded / letter for letter in LETTERS[: described["variants"]]]
            for name, *arguments in (
                ("edge", "edge", "--origin", origin, *serving),
                ("watcher", "watcher", "--origin", origin, *settings.watcher_options),
                ("origin", "origin", event, *folders, "--out", origin, *settings.origin_options),
                ("encoder", "encode", "--out", encoded, *encoding, "--", event, settings.source),
            ):
                await stack.enter_async_context(parts.running(str(name), *arguments))
            self._update(url=url)
            while not (
                (await client.event(event))["head"] != described["head"]
                and (origin / event / _MASTER_PLAYLIST).exists()
                and is_listening(edge.local.host, edge.port)
            ):
                await parts.pause()
            parts.is_on_air = True
            user, token = await _test_viewer(client, event) or (None, None)
            stream = token and f"http://{edge.local}/{token}/{event}/{_MASTER_PLAYLIST}"
            self._update(is_on_air=True, test_viewer=user, stream=stream)

    def _update(self, **changes: Any) -> None:
        self._status = replace(self._status, **changes)
        self._show(self._status)


def _listener(given: str | None, usual_port: int) -> _Listener:
    """Choose the port once, so that a part keeps the same port when it is restarted."""
    try:
        host, port = split_listen(given) if given else (LOOPBACK, usual_port)
        return _Listener(host, free_port(host, port))
    except (OSError, ValueError) as error:
        if given:
            raise UserError(f"cannot listen on {given}: {getattr(error, 'strerror', None) or error}") from None
        return _Listener(LOOPBACK, free_port())


async def _client(parts: Parts, url: str, folder: Path) -> Client:
    async with Client(url, timeout=2) as anyone:
        while not await anyone.ready():
            await parts.pause()
    return Client(url, reveal(Config.load(embedded=folder).api_token) or (folder / "api_token").read_text().strip())


async def _ensure_event(client: Client, event: str, settings: dict[str, Any]) -> dict[str, Any]:
    existing = next((each for each in await client.events() if each["event"] == event), None)
    if existing is None:
        created = await client.create_event(event, _NEW_EVENT | settings)
        if created["bound"] != "proven":
            log.warning(created["bound_note"])
        log.info(f"Created event {event}.")
    elif existing["closed"]:
        raise UserError(f"event {event} is closed; choose another name")
    elif differing := [name for name, value in settings.items() if existing.get(name) != value]:
        raise UserError(
            f"event {event} exists with {differing[0]} = {existing.get(differing[0])}; see `tracer events set`"
        )
    return await client.event(event)


async def _test_viewer(client: Client, event: str) -> tuple[str, str] | None:
    """Return a test viewer and their token. An earlier run's viewer may have been disconnected, so try the next."""
    for user in (f"test-viewer-{number}" for number in count(1)):
        try:
            await client.enrol(event, [user])
            return user, (await client.token(event, user, kind="session"))["token"]
        except ApiError as error:
            if error.status != 403:
                log.warning(f"the stream is on air, but there is no test viewer: {error}")
                break
    return None
