"""What a packager may upload, and what it may not."""

import http.client
import socket
import time
from base64 import b64encode

import pytest

from tracer_service.origin import ingest

PASSWORD = {"Authorization": f"Basic {b64encode(b'anyone:pass:word').decode()}"}


@pytest.fixture
def server(tmp_path):
    with ingest.receiving(("127.0.0.1", 0), tmp_path / "in", "pass:word") as port:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)

        def request(method, path, body=None, headers=PASSWORD):
            connection.request(method, path, body, headers)
            with connection.getresponse() as reply:
                reply.read()
                return reply.status

        request.port = port
        yield request
        connection.close()


def files(folder):
    return {each.relative_to(folder).as_posix(): each.read_bytes() for each in folder.rglob("*") if each.is_file()}


def test_put_post_and_delete_on_one_connection(server, tmp_path):
    assert server("PUT", "/a/v/1.ts?x=1", b"one") == server("POST", "/b/1.ts", iter([b"t", b"wo"])) == 200
    assert files(tmp_path) == {"in/a/v/1.ts": b"one", "in/b/1.ts": b"two"}
    assert server("DELETE", "/a/v/1.ts") == server("DELETE", "/a/never.ts") == 200
    assert (files(tmp_path), server("GET", "/b/1.ts")) == ({"in/b/1.ts": b"two"}, 501)


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        ("/a/1.ts", {}, 401),
        ("/a/1.ts", {"Authorization": f"Basic {b64encode(b'pass:word').decode()}"}, 401),
        ("/a/1.ts", {"Authorization": "Basic é"}, 401),
        ("/c/1.ts", PASSWORD, 404),
        ("/a//1.ts", PASSWORD, 404),
        ("/a/../b/1.ts", PASSWORD, 400),
        ("/a/%2e%2e%2f1.ts", PASSWORD, 400),
        ("/a/1%00.ts", PASSWORD, 400),
        ("/a/1.ts", PASSWORD | {"Content-Length": "-1"}, 400),
        ("/a/1.ts", PASSWORD | {"Content-Length": str(257 << 20)}, 413),
        ("/a/1.m3u8", PASSWORD | {"Content-Length": str(33 << 20)}, 413),
    ],
)
def test_a_refused_upload_stores_nothing_and_is_reported(server, tmp_path, caplog, path, headers, status):
    assert (server("PUT", path, None, headers), files(tmp_path), len(caplog.records)) == (status, {}, bool(headers))


@pytest.mark.parametrize(("chunks", "status"), [(b"3\r\nnew\r\n", b"400"), (b"3\r\nnew\r\nFFFFFFFF\r\n", b"413")])
def test_an_upload_that_breaks_off_or_grows_too_large_leaves_the_old_file(server, tmp_path, chunks, status):
    server("PUT", "/a/1.ts", b"old")
    with socket.create_connection(("127.0.0.1", server.port), 60) as client:
        headers = f"Authorization: {PASSWORD['Authorization']}\r\nTransfer-Encoding: chunked"
        client.sendall(f"PUT /a/1.ts HTTP/1.1\r\n{headers}\r\n\r\n".encode() + chunks)
        client.shutdown(socket.SHUT_WR)
        assert client.recv(1000).split()[1] == status
    assert files(tmp_path) == {"in/a/1.ts": b"old"}


def test_old_segments_are_swept_but_not_what_is_sent_only_once(tmp_path):
    kept = {"master.m3u8": b"#EXTM3U", "k.key": bytes(16), "v.mp4": b"\0\0\0\x08ftyp"}
    for name, content in (kept | {"1.ts": b"G"}).items():
        (tmp_path / name).write_bytes(content)
    ingest.sweep(tmp_path, time.time())
    assert len(files(tmp_path)) == 4
    ingest.sweep(tmp_path, time.time() + ingest.KEPT_SECONDS + 60)
    assert files(tmp_path) == kept
