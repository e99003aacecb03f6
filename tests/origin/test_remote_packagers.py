"""Packagers on another machine: one that uploads, and one whose web server is polled."""

import asyncio
import re
import subprocess
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from simulator.rig.origin import Origin
from simulator.rig.replica import TRACER
from tests.support.live import eventually
from tests.support.packagers import DASH, FRAMES, HLS, SECONDS, ffmpeg, package, shaka, watch
from tests.support.scripted import marked
from tracer_service.media.manifests import originals
from tracer_service.origin.follower import Follower
from tracer_service.origin.output import OutputFolder
from tracer_service.origin.polling import Server

SEGMENTS = 8
ONE = "-map [low] ENCODE"


@contextmanager
def serving(folder):
    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def check_both_variants(out, scratch):
    """ffmpeg decodes every moment from each variant's published files."""
    [segments] = originals.read((out / originals.FILE).read_bytes()).renditions.values()
    assert [(each.number, each.marked) for each in segments] == [(at, True) for at in range(SEGMENTS)]
    for symbol, variant in enumerate("ab"):
        files = [
            *(out / "a" / each for each in [segments[0].init] if each),
            *(out / variant / each.path for each in segments),
        ]
        (scratch / "copy").write_bytes(b"".join(file.read_bytes() for file in files))
        assert watch(scratch / "copy")[::FRAMES] == [(at, symbol) for at in range(SEGMENTS)]


def push_with_ffmpeg(output, variant, url, folder):
    subprocess.run(ffmpeg(variant, f"{ONE} {output.replace('URL', url)}", SEGMENTS), cwd=folder, check=True)


def push_with_shaka(variant, url, folder):
    subprocess.run(ffmpeg(variant, f"{ONE} {variant}.mp4", SEGMENTS), cwd=folder, check=True)
    stream = f"in={variant}.mp4,stream=video,init_segment={url}/i.mp4,segment_template={url}/$Number$.m4s"
    command = shaka(stream, "--mpd_output", f"{url}/live.mpd", "--generate_static_live_mpd")
    subprocess.run(command, cwd=folder, check=True)


PUSHERS = {
    "ffmpeg hls": partial(push_with_ffmpeg, f"{HLS} -hls_list_size 0 -method PUT URL/live.m3u8"),
    "ffmpeg dash": partial(push_with_ffmpeg, f"{DASH} -method POST URL/live.mpd"),
    "shaka packager": push_with_shaka,
}


@pytest.mark.slow
@pytest.mark.parametrize("pusher", PUSHERS)
async def test_a_packager_that_pushes(live, tmp_path, pusher):
    await live.create(segment_seconds=SECONDS)
    (tmp_path / "password").write_text("secret\n")
    variables = live.variables("read") | {"TRACER_INGEST_PASSWORD_FILE": str(tmp_path / "password")}
    source = "--listen", "127.0.0.1:0"
    with Origin(live.event, tmp_path, tmp_path / "out", variables, "--patience", 60, source=source) as origin:

        async def address():
            return re.search(r"http://(\S+)/a/", origin.log.read_text())

        async def has_all():
            return (await live.api.event(live.event))["head"] == SEGMENTS - 1

        host = (await eventually(address, 60))[1]
        for variant in "ab":
            await asyncio.to_thread(PUSHERS[pusher], variant, f"http://user:secret@{host}/{variant}", tmp_path)
        await eventually(has_all, 60)
    check_both_variants(tmp_path / "out" / live.event, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("output", "manifest"),
    [
        (f"{HLS} -hls_list_size 0 -master_pl_name top.m3u8 -hls_base_url URL/$VARIANT/ live.m3u8", "top.m3u8"),
        (f"{HLS} -hls_list_size 0 -hls_flags single_file live.m3u8", "live.m3u8"),
        (f"{DASH} live.mpd", "live.mpd"),
    ],
    ids=["full addresses", "byte ranges", "dash"],
)
async def test_a_packager_that_serves(live, tmp_path, output, manifest):
    await live.create(segment_seconds=SECONDS)
    with serving(tmp_path) as url:
        package(tmp_path, f"{ONE} -b:v 50k {output.replace('URL', url)}", SEGMENTS)
        addresses = (f"{url}/{variant}/{manifest}" for variant in "ab")
        result = await asyncio.to_thread(
            live.cli, "origin", live.event, *addresses, "--out", tmp_path / "out", "--once"
        )
    assert (result.returncode, "warning" in result.stderr) == (0, False), result.stderr
    assert url not in (tmp_path / "out" / live.event / manifest).read_text()
    check_both_variants(tmp_path / "out" / live.event, tmp_path)


async def test_the_stream_goes_on_when_one_polled_server_is_lost(packager, origin, tmp_path):
    async def until(listed, seconds):
        async def check():
            origin.look(seconds)
            return origin.heads and origin.listed()[-len(listed) :] == listed

        await eventually(check, 60)

    packager.reach(2)
    with serving(tmp_path) as one, ExitStack() as lost:
        a = Server(f"{one}/a/live.m3u8", None, 30)
        b = Server(f"{lost.enter_context(serving(tmp_path))}/b/live.m3u8", a.path, 30)
        origin.follower = Follower((a, b), OutputFolder(origin.out), ("now", 1), 1000)
        with a.polled(False), b.polled(False):
            await until(marked(range(2)), 0.01)
            lost.close()
            packager.reach(3)
            await until([(2, 2, "unmarked")], 400)
    assert any("variant B is missing" in line for line in origin.warnings)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a b --out http://127.0.0.1:1/x", "--out must be a folder"),
        ("a http://127.0.0.1:1/x.m3u8 --out o", "not some of each"),
        ("s3://bucket/a s3://bucket/b --out o", "must start with http://"),
        ("a --out o", "give a folder or an address for each variant"),
        ("--listen 127.0.0.1:0 --out o", "set TRACER_INGEST_PASSWORD"),
    ],
)
def test_an_address_is_never_taken_for_a_folder(tmp_path, arguments, cause):
    result = subprocess.run([*TRACER, "origin", "e", *arguments.split()], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, cause in result.stderr, list(tmp_path.iterdir())) == (1, True, []), result.stderr
