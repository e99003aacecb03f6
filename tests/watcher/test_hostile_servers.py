"""A pirate's server must not reach past the watcher. Every server here is the test's own, on loopback."""

import gzip
import socket
import subprocess
import time

import pytest

from simulator.video import ffmpeg
from tests.support.pirate_servers import PirateServer
from tracer_service.watcher import fetching, media
from tracer_service.watcher.fetching import Fetcher, SourceError, is_public

OTHER_LOOPBACK = "127.0.0.2"


@pytest.fixture
def server(tmp_path):
    with PirateServer(tmp_path) as started:
        yield started


@pytest.fixture
def inner(tmp_path):
    """Stands for a server inside the operator's network."""
    try:
        started = PirateServer(tmp_path, OTHER_LOOPBACK)
    except OSError:
        pytest.skip("this system has only one loopback address")
    with started:
        yield started


def fetcher(server, **headers):
    return Fetcher(server.url, headers, lambda: None)


def watched(match, address):
    return subprocess.run(match.recording.watch_command(address, "--once"), capture_output=True, text=True, timeout=100)


def test_which_addresses_are_public():
    """Only the classification: nothing is sent to any of these."""
    private = (
        "10.0.0.1 172.16.0.1 192.168.1.1 127.0.0.1 169.254.0.1 100.64.0.1 0.0.0.0 224.0.0.1 :: ::1 fe80::1 fd00::1"
    )
    disguised = "::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::10.0.0.1 2002:0a00:0001:: fec0::1 ff0e::1"
    assert [each for each in f"{private} {disguised}".split() if is_public(each)] == []
    assert all(map(is_public, ["93.184.216.34", "2606:2800:220:1::1", "::ffff:93.184.216.34"]))


@pytest.mark.parametrize("host", [OTHER_LOOPBACK, "2130706434", f"[::ffff:{OTHER_LOOPBACK}]"])
def test_a_redirect_cannot_lead_to_a_private_host(host, server, inner):
    server.replies["/tv"] = lambda asked: asked.send(b"", 302, Location=f"http://{host}:{inner.server_port}/")
    with pytest.raises(SourceError, match="neither public nor the host that you named"):
        fetcher(server).get(f"{server.url}/tv", 1000)
    assert inner.requests == []


def test_a_name_is_resolved_once_and_credentials_stay_with_the_named_host(server, inner, monkeypatch):
    answers, real = iter([OTHER_LOOPBACK]), socket.getaddrinfo
    monkeypatch.setattr(
        socket,
        "getaddrinfo",
        lambda host, *rest, **more: real(next(answers) if host == "cdn.test" else host, *rest, **more),
    )
    monkeypatch.setattr(fetching, "is_public", lambda address: address == OTHER_LOOPBACK)
    monkeypatch.setenv("NO_PROXY", "*")
    server.replies["/tv"] = lambda asked: asked.send(b"", 302, Location=f"http://cdn.test:{inner.server_port}/tv")
    inner.replies["/tv"] = b"video"
    assert fetcher(server, Cookie="id=1", Referer="here").get(f"{server.url}/tv", 1000)[1] == b"video"
    [(_, named)], [(_, other)] = server.requests, inner.requests
    assert (named["Cookie"], "cookie" in map(str.lower, other)) == ("id=1", False)
    assert (other["Referer"], other["Host"]) == ("here", f"cdn.test:{inner.server_port}")


def test_a_playlist_cannot_lead_to_a_private_host_or_a_local_file(match, server, inner, tmp_path):
    ways = [f"{inner.url}/copy.ts", match.copy.as_uri(), f"concat:{match.copy}", str(match.copy)]
    key = f'#EXT-X-KEY:METHOD=AES-128,URI="{inner.url}/key"\n#EXTINF:1,\nfine.ts\n'
    server.replies["/tv.m3u8"] = ("#EXTM3U\n" + "".join(f"#EXTINF:1,\n{way}\n" for way in ways) + key).encode()
    server.replies["/fine.ts"] = bytes(16)
    result = watched(match, f"{server.url}/tv.m3u8")
    assert (result.returncode, result.stdout, inner.requests) == (1, "", [])
    assert "neither public nor" in result.stderr and "only HTTP is allowed" in result.stderr


@pytest.mark.parametrize(
    "kind",
    [
        "ffconcat version 1.0\nfile {}\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:0\n#EXTINF:1,\n{}\n#EXT-X-ENDLIST\n",
    ],
)
def test_ffmpeg_opens_nothing_that_fetched_bytes_name(kind, match, monkeypatch):
    monkeypatch.chdir(match.copy.parent)
    with pytest.raises(ValueError):
        media.opened(kind.format(match.copy.name).encode())


def test_a_saved_playlist_cannot_name_files_outside_its_folder(match, tmp_path):
    with pytest.raises(SourceError, match="outside the playlist's folder"):
        Fetcher((tmp_path / "tv.m3u8").as_uri(), {}, lambda: None).get(match.copy.as_uri(), 10**8)


def test_sizes_waits_and_redirects_have_limits(server, monkeypatch):
    def drip(asked):
        asked.begin()
        for _ in range(100):
            asked.wfile.write(b"x")
            time.sleep(0.05)

    server.replies |= {
        "/large": bytes(3 << 20),
        "/packed": lambda asked: asked.send(gzip.compress(bytes(3 << 20)), Content_Encoding="gzip"),
        "/packed-twice": lambda asked: asked.send(gzip.compress(gzip.compress(b"x")), Content_Encoding="gzip, gzip"),
        "/circle": lambda asked: asked.send(b"", 302, Location="/circle"),
        "/silent": lambda asked: time.sleep(4),
        "/drip": drip,
    }
    monkeypatch.setattr(fetching, "WAIT_SECONDS", 2)
    monkeypatch.setattr(fetching, "DOWNLOAD_SECONDS", 2)
    for path, cause in [
        ("/large", "larger than the limit of 2 MiB"),
        ("/packed", "larger than the limit of 2 MiB"),
        ("/packed-twice", "compressed in a way that was not asked for"),
        ("/circle", "redirects more than 20 times"),
        ("/silent", "sent nothing for 2 s"),
        ("/drip", "longer than the limit of 2 s"),
    ]:
        with pytest.raises(SourceError, match=cause):
            fetcher(server).get(server.url + path, 2 << 20)


def test_a_huge_picture_is_refused(match, tmp_path):
    ffmpeg.run("-f", "lavfi", "-i", "color=size=4400x2400", "-frames", 2, "-preset", "ultrafast", tmp_path / "huge.ts")
    result = watched(match, tmp_path / "huge.ts")
    assert (result.returncode, "larger than the limit of 4096x2304" in result.stderr) == (1, True), result.stderr
