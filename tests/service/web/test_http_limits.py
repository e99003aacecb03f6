"""What a stranger, or a slip of the admin, can make the HTTP server hold."""

import socket
from contextlib import suppress

import psutil
import pytest

from simulator.rig.process import HOST
from tests.support.live import embedded

ALLOWED = 16 << 20
ENDLESS = {
    "many headers": (b"GET /v1/events HTTP/1.1\r\n", b"X-Filler: " + b"x" * 1000 + b"\r\n"),
    "one header": (b"GET /healthz HTTP/1.1\r\nX-Filler: ", b"x" * 1000),
    "a path": (b"GET /", b"x" * 1000),
    "trailers": (b"POST /healthz HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n", b"X: " + b"x" * 1000 + b"\r\n"),
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with embedded(tmp_path_factory.mktemp("limits")) as running:
        yield running


@pytest.mark.parametrize("kind", ENDLESS)
def test_an_endless_request_is_cut_off_early(service, kind):
    (opening, filler), replica, sent = ENDLESS[kind], service[0], 0
    memory = psutil.Process(replica.child.pid).memory_info
    before = memory().rss
    with socket.create_connection((HOST, replica.port), 20) as connection, suppress(ConnectionError):
        connection.sendall(opening)
        while sent < 2 * ALLOWED:
            connection.sendall(filler * 64)
            sent += 64 * len(filler)
    assert sent < ALLOWED
    assert memory().rss - before < ALLOWED
    assert replica.status("/healthz") == 200


async def test_large_headers_pass_up_to_the_limit_and_then_get_their_cause(live):
    for _ in range(3):
        assert (await live.http.get("/v1/events", headers={"Cookie": "x" * 60_000})).status_code == 200
    reply = await live.http.get("/v1/events", headers={"Cookie": "x" * 66_000})
    assert (reply.status_code, "65,536 bytes" in reply.json()["detail"]) == (431, True)


@pytest.mark.parametrize("name", ["restore", "own-code"])
def test_no_event_name_escapes_the_body_limit(service, name):
    replica = service[0]
    request = f"PUT /v1/events/{name} HTTP/1.1\r\nAuthorization: Bearer {replica.settings['api_token']}\r\n"
    with socket.create_connection((HOST, replica.port), 5) as connection:
        connection.sendall(f"{request}Content-Length: {100 << 20}\r\n\r\n".encode())
        assert connection.recv(12) == b"HTTP/1.1 413"
