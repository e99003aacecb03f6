"""The platform's side of a viewer's session: a token that is renewed, and a portal that a player opens."""

import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI, Response
from fastapi.responses import RedirectResponse

from simulator.rig.process import HOST
from simulator.video.origin import MANIFEST
from tracer_service.client.api import ApiError, Client
from tracer_service.web.server import http_server

# Short, so that a demo sees several renewals.
_WINDOW = 256
_BEHIND = 96


class Session:
    def __init__(self, client: Client, edge_url: str, event: str, user: str) -> None:
        self.user, self.tokens = user, 0
        self._client, self.edge_url, self._event = client, edge_url, event
        self._token, self._renew_after = "", 0.0

    async def url(self, file: str) -> str:
        """Where this viewer gets a file. One who is refused a new token goes on trying the old one."""
        if time.time() >= self._renew_after:
            head = (await self._client.event(self._event))["head"] or 0
            try:
                issued = await self._client.token(self._event, self.user, max(head - _BEHIND, 0), _WINDOW)
                self._token, self._renew_after, self.tokens = issued["token"], issued["renew_after"], self.tokens + 1
            except ApiError as error:
                if error.status != 403:
                    raise
        return f"{self.edge_url}/{self._token}/{self._event}/{file}"


def portal_route(listener: socket.socket) -> dict[str, str]:
    """The change to nginx.conf that puts the portal on the edge's host. ffmpeg complains of a second one."""
    anchor = "location /_origin/ {"
    return {anchor: f"location /watch/ {{ proxy_pass http://{HOST}:{listener.getsockname()[1]}/; }}\n{anchor}"}


@asynccontextmanager
async def portal(session: Session, listener: socket.socket) -> AsyncIterator[str]:
    """Yields an address for a stock player. Each reload of the playlist is sent to the current token."""
    app = FastAPI(openapi_url=None)

    @app.get("/master.m3u8")
    async def master() -> Response:
        # A player remembers where a redirect led it, unless the address came from a master playlist.
        playlist = f"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=3000000\n{MANIFEST}\n"
        return Response(playlist, media_type="application/vnd.apple.mpegurl")

    @app.get(f"/{MANIFEST}")
    async def media() -> Response:
        return RedirectResponse(await session.url(MANIFEST), 302, {"Cache-Control": "no-store"})

    async with http_server(app, listener):
        yield f"{session.edge_url}/watch/master.m3u8"
