"""`tracer up` keeps the match on air, whatever happens to one of its parts."""

import signal
import socket
import subprocess
from contextlib import suppress

import httpx
import m3u8
import psutil
import pytest

from simulator.rig.edge import require_nginx
from simulator.rig.process import HOST, free_port, program, wait_for
from tests.support.encoding import made
from tests.support.tracer_up import all_gone, printed, up
from tracer_service.all_in_one.program import AllInOne, Settings
from tracer_service.system.urls import is_listening, split_listen

pytestmark = pytest.mark.slow
SMALL = "--users", 100, "--segment-seconds", 0.5


class Match:
    """A running `tracer up`, and what its test viewer gets."""

    def __init__(self, chain, folder):
        self.chain, self.parent = chain, psutil.Process(chain.process.pid)
        stream = chain.until(lambda: printed(folder, "up", "Their stream"), 120)
        self._playlist = stream.replace("master.m3u8", "media_0.m3u8")

    def part(self, command):
        [found] = [each for each in self.parent.children() if each.cmdline()[4:5] == [command]]
        return found

    def nginx(self):
        [master] = [each for each in self.part("edge").children() if each.name() == "nginx"]
        return [master, *master.children()]

    def newest_segment(self):
        with suppress(httpx.HTTPError):
            playlist = m3u8.loads(httpx.get(self._playlist, timeout=1).raise_for_status().text)
            assert not playlist.is_endlist
            return playlist.media_sequence + len(playlist.segments)
        return 0

    def goes_on(self):
        """Wait for more segments than can have been on their way to the viewer."""
        before = self.chain.until(self.newest_segment)
        self.chain.until(lambda: self.newest_segment() >= before + 4)


@pytest.fixture(scope="module")
def match(tmp_path_factory):
    folder = tmp_path_factory.mktemp("up")
    with up(folder, made(folder, "testsrc2=s=192x108:d=4"), "--loop", *SMALL) as chain:
        running = Match(chain, folder)
        yield running
        processes = running.parent.children(recursive=True)
        assert chain.interrupt() == 0
        assert all_gone(processes)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=lambda each: each.name)
def test_a_signal_to_the_encoder_is_not_the_end_of_the_input(match, number):
    match.part("encode").send_signal(number)
    match.goes_on()
    assert f"the encoder was killed by signal {number}; starting it again" in match.chain.said


def test_the_encoder_and_the_origin_start_again_while_the_service_hangs(match):
    (service := match.part("serve")).suspend()
    try:
        for each in list(map(match.part, ["encode", "origin"])):
            each.kill()
        match.goes_on()
        assert service.status() == psutil.STATUS_STOPPED
    finally:
        service.resume()


def test_nginxs_workers_end_with_their_master_and_the_edge_comes_back(match):
    master, *workers = match.nginx()
    master.kill()
    assert workers and all_gone(workers)
    match.goes_on()


def test_parts_that_make_no_progress_are_named_and_started_again(match):
    store = [each for each in match.part("serve").children() if "valkey" in each.name()]
    hung = [*match.nginx(), *store, *map(match.part, ["encode", "origin", "watcher"])]
    for each in hung:
        each.suspend()
    for name in ("edge", "encoder", "origin", "watcher", "service"):
        match.chain.until_said(f"the {name} has made no progress")
    assert store and all_gone(hung)
    match.goes_on()


def test_a_health_check_does_not_end_the_wait_for_a_push(tmp_path):
    address = f"rtmp://{HOST}:{(port := free_port())}/live/key"

    def check():
        with suppress(OSError), socket.create_connection((HOST, port), 1):
            return True

    def push():
        source = "-re", "-f", "lavfi", "-i", "testsrc2=s=192x108", "-c:v", "libx264", "-g", "12", "-t", "5"
        sent = subprocess.run([program("ffmpeg"), "-nostdin", "-v", "quiet", *source, "-f", "flv", address])
        return sent.returncode == 0

    with up(tmp_path, address, "--push", *SMALL) as chain:
        chain.until(check, 120)
        chain.until(push)
        Match(chain, tmp_path).goes_on()
        assert chain.interrupt() == 0


def test_it_is_started_watched_and_stopped_from_python(tmp_path):
    require_nginx()
    source, ports = made(tmp_path, "testsrc2=s=192x108:d=4"), [f"{HOST}:{free_port()}" for _ in range(3)]
    with AllInOne(Settings("final", str(source), tmp_path / "data", {"users": 100}, *ports, ["--loop"])) as running:
        stream = wait_for(lambda: running.is_running() and running.status.stream, "the stream", 120)
        assert "#EXT-X-STREAM-INF" in httpx.get(stream).text
    assert not any(is_listening(*split_listen(each)) for each in ports)


def test_the_end_of_the_input_ends_the_stream_and_restarts_nothing(tmp_path):
    with up(tmp_path, made(tmp_path, "testsrc2=s=192x108:d=4"), *SMALL) as chain:
        stream = chain.until(lambda: printed(tmp_path, "up", "Their stream"), 120)
        chain.until_said("The input has ended")
        chain.until(lambda: "#EXT-X-ENDLIST" in httpx.get(stream.replace("master", "media_0")).text)
        assert chain.interrupt() == 0
    assert "starting it again" not in chain.said
