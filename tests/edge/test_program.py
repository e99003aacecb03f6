"""The edge, run from Python."""

import httpx

from simulator.rig.edge import require_nginx
from simulator.rig.process import HOST, free_port, wait_for
from tests.support.origins import add_segments
from tracer_service.edge.addresses import Server
from tracer_service.edge.files import EdgeSettings
from tracer_service.edge.program import Edge, Settings, Status
from tracer_service.protocol.tokens import TokenIssuer
from tracer_service.system.urls import is_listening


async def test_the_edge_is_started_watched_and_stopped(live, tmp_path):
    require_nginx()
    await live.create()
    add_segments(tmp_path / live.event, [0])
    token, secrets, port = (await live.api.token(live.event, "alice"))["token"], live.replica.settings, free_port()
    keys = (bytes.fromhex(secrets[name]) for name in ("token_pattern_key", "token_mac_key"))
    service, issuer = Server.parse(live.replica.url, "the service's address"), TokenIssuer("1", 1, *keys, None)
    nginx = EdgeSettings(tmp_path, HOST, port, service, secrets["edge_token"], [issuer], workers=1)
    edge = Edge(Settings(nginx, live.replica.url, tmp_path / "edge"))
    assert edge.status == Status(is_serving=False, is_reporting=False)
    with edge:
        wait_for(lambda: edge.is_running() and edge.status == Status(True, True), "the edge to serve and report")
        assert httpx.get(f"http://{HOST}:{port}/{token}/{live.event}/segment-0.ts").status_code == 200
    assert (edge.is_running(), edge.status.is_serving, is_listening(HOST, port)) == (False, False, False)
