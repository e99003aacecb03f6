"""The web site that serves viewer.html to the browser tests."""

import time
from collections import Counter
from contextlib import asynccontextmanager
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
from fastapi import FastAPI
from fastapi.responses import FileResponse, JSONResponse

from simulator.rig.process import DEPLOY, HOST
from tests.support.packagers import from_npm
from tracer_service.protocol.tokens import Window
from tracer_service.service.web.server import http_server, listen

FIRST_WINDOW = 64
PLAYBACK = """video => ({
    time: video.currentTime, ready: video.readyState, paused: video.paused, seeking: video.seeking,
    ended: video.ended, duration: video.duration, height: video.videoHeight, sound: video.webkitAudioDecodedByteCount,
    played: Array.from(video.played, (_, at) => [video.played.start(at), video.played.end(at)]),
    buffered: Array.from(video.buffered, (_, at) => [video.buffered.start(at), video.buffered.end(at)]),
})"""


@asynccontextmanager
async def platform(live, rotated=None):
    """The page, the players and a session service, whose first token for each viewer soon runs out.

    Later tokens are under the keys of the issuer `rotated`, if there is one.
    """
    files = {
        "viewer.html": Path(__file__).with_name("viewer.html"),
        "renewal.js": DEPLOY / "players/renewal.js",
        "hls.js": from_npm("hls.js/dist/hls.min.js"),
        "dash.js": from_npm("dashjs/dist/modern/umd/dash.all.min.js"),
        "shaka.js": from_npm("shaka-player/dist/shaka-player.compiled.js"),
    }
    app, issued = FastAPI(), Counter()

    @app.get("/token/{user}")
    async def token(user: str):
        issued[user] += 1
        window = {"start": 0, "count": FIRST_WINDOW} if issued[user] == 1 else {}
        reply = await live.http.get(live.path(f"/users/{user}/token"), params=window)
        body = reply.json()
        if rotated and reply.is_success and not window:
            created = (await live.http.get(live.path("/revocations"))).json()["event_created"]
            pattern = await live.api.pattern(live.event, user, body["start"], body["count"])
            grant, now = rotated.window(Window(body["start"], body["count"]), np.array(pattern)), int(time.time())
            body["token"] = rotated.issue(live.event, body["revocation_id"], grant, now, body["expires"], None, created)
        return JSONResponse(body, reply.status_code)

    app.get("/{name}")(lambda name: FileResponse(files[name]) if name in files else JSONResponse({}, 404))
    with listen(f"{HOST}:0") as listener:
        async with http_server(app, listener):
            yield f"http://{HOST}:{listener.getsockname()[1]}"


async def open_viewer(page, site, user, player, manifest):
    """The page replaces TOKEN in the manifest's address with the user's token."""
    query = urlencode({"user": user, "player": player, "manifest": manifest})
    await page.goto(f"{site}/viewer.html?{query}", wait_until="commit")
