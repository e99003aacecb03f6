"""The forms in which pirates serve a stream, and what the watcher does when they stumble."""

import os
import re
import signal
import subprocess

import psutil
import pytest

from simulator.rig.process import program, wait_for
from simulator.video import ffmpeg
from tests.support.pirate_servers import PNG_HEADER, MediaMtx, PirateServer
from tests.support.video import assert_read, decoders, running, symbols_of
from tracer_service.watcher import job, supervisor

HLS = "-f hls -hls_time 1 -hls_list_size 0"
FORMS = {
    "fragmented MP4 behind a master playlist": (f"{HLS} -hls_segment_type fmp4 -master_pl_name tv.m3u8", "media.m3u8"),
    "byte ranges": (f"{HLS} -hls_flags single_file", "tv.m3u8"),
    "AES-128": (f"{HLS} -hls_key_info_file KEYS", "tv.m3u8"),
    "DASH": ("-f dash -seg_duration 1", "tv.mpd"),
    "an MP4 file": ("", "tv.mp4"),
}


@pytest.fixture
def server(tmp_path):
    with PirateServer(tmp_path) as started:
        yield started


def package(match, folder, options=HLS, name="tv.m3u8"):
    """The subscriber's own frames, which are quick to read. `test_copies.py` has the re-encoded ones."""
    (folder / "key").write_bytes(bytes(range(16)))
    (folder / "keys").write_text(f"key\n{folder}/key\n")
    words = [folder / "keys" if word == "KEYS" else word for word in options.split()]
    ffmpeg.run("-i", match.served, "-c", "copy", "-b:v", "800k", *words, folder / name)


def playlist(segments):
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", f"#EXT-X-MEDIA-SEQUENCE:{segments[0]}"]
    return "\n".join(
        [*lines, *(f"#EXTINF:1,\ntv{each}.ts?token={os.urandom(4).hex()}" for each in segments), ""]
    ).encode()


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_it_reads(form, match, server, tmp_path):
    options, name = FORMS[form]
    package(match, tmp_path, options, name)
    assert_read(match.recording.read(f"{server.url}/{name.replace('media', 'tv')}"), match.symbols, missing=0)


def test_a_saved_playlist_is_a_recording(match, tmp_path):
    package(match, tmp_path)
    assert_read(match.recording.read(tmp_path / "tv.m3u8"), match.symbols, missing=0)


@pytest.mark.slow
def test_segments_disguised_as_images_are_read_with_the_headers_that_the_server_wants(match, server, tmp_path):
    ffmpeg.run("-i", match.copy, "-c", "copy", *HLS.split(), "-hls_flags", "split_by_time", tmp_path / "tv.m3u8")
    for at, file in enumerate(sorted(tmp_path.glob("tv*.ts"))):
        disguise = [PNG_HEADER[:8], PNG_HEADER.ljust(70, b"G"), b"GIF89a\1\0\1\0"][at % 3]
        file.with_suffix(".png").write_bytes(disguise + file.read_bytes())
    server.replies["/tv.txt"] = b"\xef\xbb\xbf" + (tmp_path / "tv.m3u8").read_bytes().replace(b".ts\n", b".png\r\n")
    server.wanted_headers = {"Referer": "https://pirate.example/", "User-Agent": "Box/1"}
    address = f"{server.url}/tv.txt?token=secret"
    refused = subprocess.run(match.recording.watch_command(address, "--once"), capture_output=True, text=True)
    assert refused.returncode == 1
    assert "the server sent text instead of video: 'Hotlinking is not allowed" in refused.stderr
    assert "\x1b" not in refused.stderr and "secret" not in refused.stderr
    headers = [word for each in server.wanted_headers.items() for word in ("--header", ": ".join(each))]
    assert_read(match.recording.read(address, *headers), match.symbols)


def test_it_reads_what_a_live_playlist_holds_and_then_follows_it_through_an_outage(match, server, tmp_path):
    package(match, tmp_path)
    numbers, listed = sorted(match.symbols), [range(6)]
    server.replies["/tv.m3u8"] = lambda asked: asked.send(playlist(listed[0])) if listed[0] else asked.send(b"", 503)
    server.replies["/tv7.ts"] = b"<html>Too many requests</html>"
    with running(match.recording.watch_command(f"{server.url}/tv.m3u8"), tmp_path) as watcher:
        watcher.until_read(numbers[5])
        listed[0] = range(3, 9)
        watcher.until_read(numbers[8])
        listed[0] = None
        watcher.until_said("answers 503 Service Unavailable; connecting again")
        listed[0] = range(10, len(numbers))
        watcher.until_read(numbers[-1])
        assert watcher.interrupt() == 0
    assert symbols_of(watcher.detections) == {
        key: value for key, value in match.symbols.items() if key not in numbers[7:10:2]
    }
    assert "a segment was skipped: the server sent text instead of video: 'Too many requests'" in watcher.said
    fetched = [path for path, _ in server.requests if path.endswith(".ts")]
    assert fetched == [f"/tv{at}.ts" for at in sorted([*range(len(numbers)), 7, 7]) if at != 9]
    assert "some segments left its playlist before they could be read" in watcher.said


@pytest.mark.slow
@pytest.mark.parametrize("container", ["mpegts", pytest.param("flv", marks=pytest.mark.slow)])
def test_an_endless_response_is_read_across_a_reconnect(container, match, server, tmp_path):
    for at, part in enumerate((["-t", 7], ["-ss", 9])):
        ffmpeg.run(
            "-i", match.served, *part, "-s", "480x270", "-preset", "veryfast", "-f", container, tmp_path / str(at)
        )
    parts = iter(range(2))

    def send_a_part(asked):
        """The first part breaks off in the middle of a chunk."""
        content = (tmp_path / str(part := next(parts))).read_bytes()
        asked.begin(**{} if part else {"Transfer_Encoding": "chunked"})
        asked.wfile.write(content if part else b"%x\r\n" % (len(content) + 1) + content)

    server.replies["/live"] = send_a_part
    numbers = sorted(match.symbols)
    with running(match.recording.watch_command(f"{server.url}/live"), tmp_path) as watcher:
        watcher.until_said("the stream has ended; connecting again")
    assert re.search("the connection failed: .*; connecting again", watcher.said) and "crashed" not in watcher.said
    assert_read(watcher.detections, {each: match.symbols[each] for each in numbers[:7] + numbers[9:]})


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["RTMP", "SRT", "HLS"])
def test_a_real_restreaming_server_is_read_over(protocol, match, tmp_path):
    with MediaMtx(tmp_path / "mediamtx") as server:
        coding = (
            "-s",
            "480x270",
            "-c:v",
            "libx264",
            "-preset",
            "veryfast",
            "-tune",
            "zerolatency",
            "-g",
            25,
            "-f",
            "flv",
        )
        pirate = [program("ffmpeg"), "-re", "-stream_loop", 5, "-i", match.copy, *coding, server.urls["RTMP"]]
        with running(match.recording.watch_command(server.urls[protocol]), tmp_path) as watcher:
            watcher.until_said("connecting again")
            with running(pirate, tmp_path, "pirate"):
                watcher.until(lambda: len(symbols_of(watcher.detections)) >= 5)
                children = psutil.Process(watcher.process.pid).children(recursive=True)
                watcher.process.kill()
                wait_for(lambda: not any(map(is_running, children)), "the decoder to end with the watcher")
    read = symbols_of(watcher.detections)
    assert len(read) >= 5 and read.items() <= match.symbols.items()


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("fault", "words"),
    [(signal.SIGKILL, "the decoder crashed"), pytest.param(signal.SIGSTOP, "did nothing", marks=pytest.mark.slow)],
)
def test_a_decoder_that_crashes_or_hangs_is_restarted_past_that_segment(
    fault, words, match, server, tmp_path, monkeypatch, caplog
):
    package(match, tmp_path)
    monkeypatch.setattr(supervisor, "HUNG_SECONDS", 10)

    def strike(asked):
        [decoder] = decoders()
        assert "TRACER_API_TOKEN" not in decoder.environ()
        decoder.send_signal(fault)

    monkeypatch.setenv("TRACER_API_TOKEN", "secret")
    server.replies["/tv5.ts"] = strike
    settings = job.Settings("match", f"{server.url}/tv.m3u8", str(match.recording.origin), once=True)
    found = []
    job.Watch(settings, found.extend).run()
    assert words in caplog.text
    assert symbols_of(found) == {key: value for key, value in match.symbols.items() if key != min(match.symbols) + 5}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("AES-128", 'SAMPLE-AES,KEYFORMAT="com.apple.streamingkeydelivery"', "protected by DRM"),
        ('"key"', '"keys"', "does not decrypt"),
    ],
)
def test_segments_that_cannot_be_decrypted_are_an_error_with_the_cause(match, server, tmp_path, right, wrong, cause):
    package(match, tmp_path, FORMS["AES-128"][0])
    server.replies["/tv.m3u8"] = (tmp_path / "tv.m3u8").read_text().replace(right, wrong).encode()
    command = match.recording.watch_command(f"{server.url}/tv.m3u8", "--once")
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, cause in result.stderr.splitlines()[-1]) == (1, True), result.stderr
