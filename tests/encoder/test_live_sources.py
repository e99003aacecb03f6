"""`tracer encode` on live sources that a stock ffmpeg sends, on loopback."""

import shutil
import signal
import socket
import ssl
import subprocess
from contextlib import contextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler
from pathlib import Path

import av
import m3u8
import numpy as np
import pytest

from simulator.rig.process import HOST, free_port, program, wait_for
from simulator.rig.replica import TRACER, environment
from simulator.video import ffmpeg
from simulator.video.recording import Recording
from tests.support.certificates import certificate
from tests.support.encoding import encode, made
from tests.support.live import run_tracer
from tests.support.video import joined, lumas, running
from tests.support.web_server import WebServer
from tracer_service.encoder.address import Address
from tracer_service.encoder.program import Encoder
from tracer_service.encoder.settings import Settings
from tracer_service.errors import UserError

pytestmark = pytest.mark.slow
SOURCE = "-re -f lavfi -i testsrc2=size=192x108 -re -f lavfi -i sine -preset ultrafast -g 12 -c:v libx264 -c:a aac"
# The address that the encoder is given, its options, and the sender's.
WAYS = {
    "RTMP push": ("rtmp://{}/live/secret", ["--listen"], "-f flv rtmp://{}/live/secret"),
    "SRT push": ("srt://{}", ["--listen"], "-f mpegts srt://{}"),
    "SRT pull": ("srt://{}", [], "-f mpegts srt://{}?mode=listener"),
    "UDP": ("udp://{}", [], "-f mpegts udp://{}?pkt_size=1316"),
    "HTTP pull": ("http://{}/secret", [], "-f mpegts -listen 1 http://{}/secret"),
}


def listed(out):
    playlist = out / "b/media_0.m3u8"
    return len(m3u8.load(str(playlist)).segments) if playlist.exists() else 0


@pytest.mark.parametrize("way", WAYS)
def test_the_output_goes_on_while_a_source_drops_out_and_comes_back(way, tmp_path):
    place = f"{HOST}:{free_port()}"
    address, options, sending = WAYS[way]
    command = [*TRACER, "encode", "match", address.format(place), "--out", tmp_path, "--segment-seconds", 0.5, *options]
    sender = [program("ffmpeg"), *SOURCE.split(), "-t", 90, *sending.format(place).split()]

    def send_until(condition):
        """A sender gives up at once if nobody listens yet."""

        def attempt():
            with running(sender, tmp_path, "sender") as sent:
                wait_for(lambda: condition() or sent.process.poll() is not None, f"the sender: {encoder.said}")
                if reached := condition():
                    before = listed(tmp_path)
                    encoder.until(lambda: listed(tmp_path) >= before + 3)
                return reached

        encoder.until(attempt)

    with running([*command, "--window-seconds", 300], tmp_path) as encoder:
        send_until(lambda: listed(tmp_path))
        encoder.until_said("the source has stopped")
        before = listed(tmp_path)
        encoder.until(lambda: listed(tmp_path) >= before + 5)
        if way != "UDP":
            # The last frames of a lost connection only come out of the decoder when it is closed.
            encoder.until_said("trying again until it works")
        assert "The source is back." not in encoder.said
        send_until(lambda: "The source is back." in encoder.said)
        assert encoder.interrupt() == 0
    assert "secret" not in encoder.said
    segments = Recording(tmp_path).published(0.5).listed()
    assert all(each.marked and abs(each.seconds - 0.5) < 0.03 for each in segments[:-1])
    frames = lumas(joined(tmp_path / "a"))
    moves = np.abs(np.diff(frames, axis=0)).mean(axis=(1, 2)) > 0.8
    # A busy machine can freeze the picture again between the sender's end and the encoder's.
    moves_after_a_freeze = moves[(~moves).cumsum() > 45]
    assert moves[:25].sum() > 6 and moves_after_a_freeze.sum() > 12
    with av.open(str(joined(tmp_path / "a", 1))) as sound:
        assert abs(sum(frame.samples for frame in sound.decode(audio=0)) / 48_000 - len(frames) / 25) < 0.7


@pytest.mark.parametrize("change", ["-mpegts_start_pid 600", "-map 0 -map 1 -map 1"], ids=["new PIDs", "a new track"])
def test_a_transport_stream_goes_on_when_its_tracks_change(change, tmp_path):
    """As when a contribution feed switches to its backup encoder."""
    source = [*SOURCE.replace("-re ", "").split(), "-t", 2]
    ffmpeg.run(*source, tmp_path / "main.ts")
    ffmpeg.run(*source, *change.split(), tmp_path / "backup.ts")
    command = [*TRACER, "encode", "match", "-", "--out", str(tmp_path), "--once", "--segment-seconds", "1"]
    sent = (tmp_path / "main.ts").read_bytes() * 2 + (tmp_path / "backup.ts").read_bytes()
    subprocess.run(command, input=sent, check=True, env=environment())
    assert len(lumas(joined(tmp_path / "a"))) >= 148


async def test_a_file_plays_in_real_time_at_the_events_segment_length(live, tmp_path):
    await live.create(segment_seconds=0.5)
    ffmpeg.run("-f", "lavfi", "-i", "testsrc2=size=192x108:duration=600:rate=12", "-c:v", "mpeg4", tmp_path / "in.avi")
    command = [*TRACER, "encode", live.event, tmp_path / "in.avi", "--out", tmp_path, "--window-seconds", 2]
    with running(command, tmp_path, variables=live.variables("read")) as encoder:
        encoder.until((tmp_path / "b/chunk-stream0-00012.m4s").exists)
        second = live.cli("encode", live.event, tmp_path / "in.avi", "--out", tmp_path)
        assert (second.returncode, "another `tracer encode`" in second.stderr) == (1, True)
        assert encoder.interrupt() == 0
    playlist = m3u8.load(str(tmp_path / "b/media_0.m3u8"))
    assert (len(playlist.segments), playlist.segments[0].duration, playlist.is_endlist) == (4, 0.5, True)
    assert not (tmp_path / "b/chunk-stream0-00001.m4s").exists()
    assert playlist.media_sequence < 200
    assert "of 0:10:00" in encoder.said


def test_it_warns_when_it_cannot_keep_up(tmp_path):
    ffmpeg.run("-f", "lavfi", "-i", "testsrc2=size=64x36:duration=60:rate=60", tmp_path / "in.mp4")
    slow = "--ladder", "1080p", "--encoder-option", "preset=veryslow", "--encoder-option", "threads=1"
    command = [*TRACER, "encode", "match", tmp_path / "in.mp4", "--out", tmp_path, "--segment-seconds", 1, *slow]
    with running(command, tmp_path) as encoder:
        encoder.until_said("the encoder is not keeping up")
    assert "scales the input up" in encoder.said


def test_with_once_a_source_that_is_not_there_is_an_error(tmp_path):
    address = f"rtmp://{HOST}:{free_port()}/live/secret"
    result = run_tracer("encode", "match", address, "--out", tmp_path, "--once", "--segment-seconds", 1)
    assert (result.returncode, "Connection refused" in result.stderr, "secret" in result.stderr) == (1, True, False)


@pytest.mark.parametrize(
    ("scheme", "container", "listens"),
    [("rtmp", "flv", True), ("rtmp", "flv", False), ("tcp", "mpegts", True), ("http", "mpegts", False)],
)
def test_with_once_the_end_of_a_live_source_is_no_error_and_loses_no_picture(scheme, container, listens, tmp_path):
    address = f"{scheme}://{HOST}:{free_port()}/live/secret"
    command = [*TRACER, "encode", "match", address, "--once", "--out", tmp_path, "--segment-seconds", 1]
    sender = [program("ffmpeg"), *SOURCE.split(), "-bf", 2, "-t", 3, "-f", container]

    def attempt(client, server):
        """A client gives up at once if nobody listens yet."""
        results.append(subprocess.run(list(map(str, client)), stdin=subprocess.DEVNULL, capture_output=True, text=True))
        return "Connection refused" not in results[-1].stderr or server.process.poll() is not None

    results = []
    if listens:
        with running([*command, "--listen"], tmp_path) as encoder:
            wait_for(partial(attempt, [*sender, address], encoder), "the push")
            status, said = encoder.process.wait(30), encoder.said
    else:
        with running([*sender, "-listen", 1, address], tmp_path) as server:
            wait_for(partial(attempt, command, server), "the pull")
            status, said = results[-1].returncode, results[-1].stderr
    assert status == 0 and "error" not in said, said
    assert len(lumas(joined(tmp_path / "a"))) >= 75


def visit(port, sent):
    """Connect as a health check or a port scanner does. Return whether anything was listening."""
    with suppress(OSError), socket.create_connection((HOST, port), 1) as connection:
        connection.sendall(sent)
        return True
    return False


@pytest.mark.parametrize(("scheme", "container"), [("rtmp", "flv"), ("tcp", "mpegts"), ("http", "mpegts")])
def test_connections_that_bring_no_video_do_not_end_the_wait_for_a_push(scheme, container, tmp_path):
    address = f"{scheme}://{HOST}:{(port := free_port())}/live/secret"
    command = [*TRACER, "encode", "match", address, "--listen", "--out", tmp_path, "--segment-seconds", 0.5]
    with running(command, tmp_path) as encoder:
        for sent in (b"", b"GET /healthz HTTP/1.1\r\n\r\n", bytes(range(256)) * 20):
            encoder.until(partial(visit, port, sent))

        def push():
            sender = [program("ffmpeg"), "-v", "quiet", *SOURCE.split(), "-t", "4", "-f", container, address]
            return subprocess.run(sender, stdin=subprocess.DEVNULL).returncode == 0

        encoder.until(push)
        encoder.until(lambda: listed(tmp_path) >= 4)


@pytest.mark.parametrize("scheme", ["rtmp", "srt", "udp"])
def test_a_port_that_is_taken_is_an_error_at_once(scheme, tmp_path):
    with socket.socket(type=socket.SOCK_STREAM if scheme == "rtmp" else socket.SOCK_DGRAM) as taken:
        taken.bind((HOST, free_port()))
        result = encode(f"{scheme}://{HOST}:{taken.getsockname()[1]}", tmp_path, "--listen")
    assert (result.returncode, "Address already in use" in result.stderr) == (1, True)


@pytest.mark.parametrize(("options", "ends"), [([], True), (["--stay-live"], False)])
def test_sigterm_ends_the_stream_unless_it_is_to_stay_live(options, ends, tmp_path):
    source = made(tmp_path, "testsrc2=s=192x108:d=4")
    command = [*TRACER, "encode", "match", source, "--loop", "--out", tmp_path, "--segment-seconds", 0.5, *options]
    with running(command, tmp_path) as encoder:
        encoder.until(lambda: listed(tmp_path) and (tmp_path / "b/manifest.mpd").exists())
        encoder.process.send_signal(signal.SIGTERM)
        assert encoder.process.wait(30) == (0 if ends else -signal.SIGTERM)
    assert {m3u8.load(str(each)).is_endlist for each in tmp_path.glob("?/media_?.m3u8")} == {ends}
    assert {'type="static"' in each.read_text() for each in tmp_path.glob("?/manifest.mpd")} == {ends}


async def test_it_starts_again_while_the_service_hangs(live, tmp_path):
    await live.create(segment_seconds=0.5)
    source = made(tmp_path, "testsrc2=s=192x108:d=2", sound=None)
    assert live.cli("encode", live.event, source, "--out", tmp_path, "--once").returncode == 0
    with live.replica.paused():
        again = live.cli("encode", live.event, source, "--out", tmp_path, "--once")
    assert (again.returncode, "the service does not answer" in again.stderr, listed(tmp_path)) == (0, True, 4)
    assert "no event" in live.cli("encode", "another", source, "--out", tmp_path, "--once").stderr


def test_it_is_started_watched_and_stopped_from_python(tmp_path):
    address = Address(str(made(tmp_path, "testsrc2=s=192x108:d=1")))
    with Encoder(Settings("match", address, tmp_path, 0.5, loop=True)) as encoder:
        wait_for(lambda: encoder.is_running() and encoder.status and encoder.status.segments > 3, "four segments")
    assert (encoder.is_running(), m3u8.load(str(tmp_path / "a/media_0.m3u8")).is_endlist) == (False, True)
    with pytest.raises(UserError, match="malformed host or port"):
        Encoder(Settings("match", Address("rtmp://host:port/live"), tmp_path, 0.5)).start().wait()


def test_version_1_of_the_saved_segment_length_opens(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "fixtures/encode-1.json", tmp_path / ".encode.json")
    source, nobody = made(tmp_path, "testsrc2=s=192x108:d=2", sound=None), f"http://{HOST}:{free_port()}"
    result = run_tracer("encode", "final", source, "--out", tmp_path, "--once", url=nobody, api_token="any")
    assert (result.returncode, listed(tmp_path)) == (0, 4)


@contextmanager
def https_server(folder, cert, key):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(cert, key)
    server = WebServer(partial(SimpleHTTPRequestHandler, directory=folder), folder)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    with server:
        yield server.url.replace("http:", "https:")


def test_an_https_input_needs_a_trusted_certificate(tmp_path):
    made(tmp_path, "testsrc2=s=192x108:d=2", name="in.ts")
    cert, key = certificate(tmp_path, "feed")
    with https_server(tmp_path, cert, key) as url:
        refused = encode(f"{url}/in.ts", tmp_path)
        assert (refused.returncode, "--insecure" in refused.stderr) == (1, True)
        assert encode(f"{url}/in.ts", tmp_path, SSL_CERT_FILE=str(cert)).returncode == 0
        allowed = encode(f"{url}/in.ts", tmp_path, "--insecure")
        assert (allowed.returncode, "is not checked" in allowed.stderr) == (0, True)
