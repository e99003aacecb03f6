"""The example back end, between a real service and a viewer."""

import runpy
import socket

import httpx
import pytest

from simulator.rig.process import DEPLOY, HOST
from tests.support.live import Live, embedded, eventually
from tests.support.receivers import WEBHOOK_SECRET
from tracer_service.protocol.tokens import holder_in
from tracer_service.service.web.server import http_server


@pytest.mark.slow
async def test_it_hands_out_tokens_and_believes_only_the_services_webhook(tmp_path, monkeypatch):
    listener = socket.create_server((HOST, 0))
    url = f"http://{HOST}:{listener.getsockname()[1]}"
    with listener, embedded(tmp_path, webhook_url=f"{url}/webhook", webhook_secret=WEBHOOK_SECRET) as (replica, broker):
        settings = {"URL": replica.url, "EDGE_TOKEN": replica.settings["edge_token"], "WEBHOOK_SECRET": WEBHOOK_SECRET}
        for name, value in settings.items():
            monkeypatch.setenv(f"TRACER_{name}", value)
        backend = runpy.run_path(str(DEPLOY / "backend/backend.py"))
        backend["users_by_session"]["s"] = "mallory"

        async def suspended():
            return backend["suspended"]

        async def nobody_is_suspended():
            return not backend["suspended"]

        async with (
            http_server(backend["app"], listener),
            Live.open(replica, broker) as live,
            httpx.AsyncClient(base_url=url, params={"event": live.event}, trust_env=False) as viewer,
        ):
            await live.create()
            assert (await viewer.get("/my/token")).status_code == 401
            viewer.cookies["session"] = "s"
            assert holder_in((await viewer.get("/my/token")).json()["token"]).row == 3
            assert (await viewer.post("/webhook", json={"type": "disconnect", "user": "alice"})).status_code == 401
            await live.restream("mallory")
            assert await eventually(suspended) == {"mallory"}
            assert (await viewer.get("/my/token")).status_code == 403
            await live.api.reinstate(live.event, "mallory")
            await eventually(nobody_is_suspended)
