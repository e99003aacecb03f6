"""The service, run from Python."""

import httpx
import pytest

from simulator.rig.process import HOST, wait_for
from tracer_service.service.runtime.replica.config import Config
from tracer_service.service.web.server import Server
from tracer_service.system.urls import is_listening


@pytest.mark.slow
def test_it_is_started_watched_and_stopped_from_python(tmp_path):
    with Server(Config.load(embedded=tmp_path, listen=f"{HOST}:0", mqtt_listen=f"{HOST}:0")) as server:
        url = wait_for(lambda: server.is_running() and server.status, "the service", 240).url
        wait_for(lambda: httpx.get(f"{url}/readyz").is_success, "the service to be ready")
    assert (server.is_running(), is_listening(HOST, httpx.URL(url).port)) == (False, False)
