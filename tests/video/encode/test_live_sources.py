"""`tracer encode` on live sources that a stock ffmpeg sends, on loopback."""

import subprocess

import av
import m3u8
import numpy as np
import pytest

from simulator.rig.process import HOST, free_port, program, wait_for
from simulator.rig.replica import TRACER, environment
from simulator.video import ffmpeg
from simulator.video.recording import Recording
from tests.support.live import run_tracer
from tests.support.video import joined, lumas, running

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
