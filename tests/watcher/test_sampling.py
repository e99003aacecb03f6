"""A real decoder samples a live stream. The clock is simulated, so that minutes pass at once."""

from itertools import pairwise
from random import Random
from types import SimpleNamespace

import numpy as np
import pytest

from simulator.video import ffmpeg
from tests.support.pirate_servers import PirateServer
from tracer_service.watcher import pacing, playlists
from tracer_service.watcher.attention import SAMPLE_SECONDS
from tracer_service.watcher.decoder import Decoder
from tracer_service.watcher.messages import Batch, Job, Order, Parent, Picture, Problem
from tracer_service.watcher.skipping import SkippingDecoder

SECONDS, START, LONGEST_RELOAD_SECONDS = 120, 1000.0, 15


class TimeIsUpError(Exception):
    pass


class SamplingWatcher(Parent):
    def __init__(self):
        self.now, self.pictures, self.lumas, self.problems = START, [], [], []

    def send(self, message):
        if isinstance(message, Picture):
            self.pictures.append(self.now)
            self.lumas.append(message.planes.y.copy())
        elif isinstance(message, Problem):
            self.problems.append(message.message)

    def receive(self):
        return Order(SAMPLE_SECONDS, key_frames_only=True, is_sample=True)

    def sleep(self, seconds):
        self.now += max(seconds, 0)
        if self.now > START + SECONDS:
            raise TimeIsUpError

    def longest_wait(self):
        return max(later - earlier for earlier, later in pairwise([START, *self.pictures, START + SECONDS]))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sampled")
    for seconds in (1, 2, 6):
        source = "-f", "lavfi", "-i", f"testsrc2=size=64x36:duration={seconds}"
        ffmpeg.run(*source, "-c:v", "libx264", "-sc_threshold", 0, folder / f"{seconds}.ts")
    return folder


@pytest.fixture
def sample(folder, monkeypatch):
    def run(seconds, stated, listed):
        """Return the longest wait for a sample, the numbers of samples and of reloads, and the warnings."""
        watcher = SamplingWatcher()
        for module in (pacing, playlists):
            monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: watcher.now))

        def playlist(asked):
            first = int((watcher.now + 0.3) // seconds)
            entries = f"#EXTINF:{stated},\n{seconds}.ts?{{}}\n"
            head = f"#EXTM3U\n#EXT-X-TARGETDURATION:{round(stated)}\n#EXT-X-MEDIA-SEQUENCE:{first}\n"
            asked.send((head + "".join(map(entries.format, range(first, first + listed)))).encode())

        with PirateServer(folder) as server, pytest.raises(TimeIsUpError):
            server.replies = {"/tv.m3u8": playlist}
            Decoder(Job(f"{server.url}/tv.m3u8", {}, once=False), watcher).run()
        reloads = sum(path == "/tv.m3u8" for path, _ in server.requests)
        return watcher.longest_wait(), len(watcher.pictures), reloads, watcher.problems

    return run


@pytest.mark.parametrize("seconds", [1, 2, 6])
@pytest.mark.parametrize("share_stated", [0, 0.005, 0.1, 0.5, 0.95, 1, 1.5, 4])
def test_samples_come_on_time_whatever_durations_the_playlist_states(sample, seconds, share_stated):
    longest, *_ = sample(seconds, share_stated * seconds, listed=4)
    assert longest <= max(SAMPLE_SECONDS + seconds, LONGEST_RELOAD_SECONDS if share_stated > 1 else 0)


@pytest.mark.parametrize(
    ("seconds", "listed", "reloads_a_sample"), [(2, 1, 5), (2, 3, 3), (2, 4, 2), (2, 30, 1), (1, 6, 2), (6, 3, 1)]
)
def test_a_sampled_playlist_is_reloaded_only_as_often_as_it_takes_to_see_every_segment(
    sample, seconds, listed, reloads_a_sample
):
    longest, samples, reloads, problems = sample(seconds, seconds, listed)
    assert longest < SAMPLE_SECONDS + seconds and not problems
    assert reloads <= reloads_a_sample * samples + 1


@pytest.mark.parametrize(
    ("coding", "longest_wait", "most_decoded"),
    [
        ("keyint=50", SAMPLE_SECONDS + 2, 0.01),
        ("keyint=50:open-gop=1:bframes=2", SAMPLE_SECONDS + 2, 0.01),
        ("keyint=50:intra-refresh=1", SAMPLE_SECONDS + 7, 1),
        ("keyint=500", 21, 1),
        # Its only key frame is the first of each connection.
        ("keyint=infinite", 45, 1),
    ],
)
@pytest.mark.parametrize("stated_rate", [25, 500])
def test_a_continuous_stream_gives_samples_whatever_its_key_frames_and_stated_frame_rate(
    tmp_path, monkeypatch, stated_rate, coding, longest_wait, most_decoded
):
    """Players follow the timestamps, and ignore the frames' stated durations."""
    source = "-f", "lavfi", "-i", f"testsrc2=size=64x36:duration={SECONDS + 1}"
    options = "-c:v", "libx264", "-preset", "ultrafast", "-x264-params", coding
    ffmpeg.run(*source, *options, "-bsf:v", f"h264_metadata=tick_rate={2 * stated_rate}", tmp_path / "tv.ts")
    watcher, decode, decoded = SamplingWatcher(), SkippingDecoder.decode, []

    def in_real_time(message):
        SamplingWatcher.send(watcher, message)
        watcher.sleep(len(message.frames) / 25 if isinstance(message, Batch) else 0)

    watcher.send = in_real_time
    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: watcher.now))
    monkeypatch.setattr(SkippingDecoder, "decode", lambda *given: decoded.append(1) or decode(*given))
    with PirateServer(tmp_path) as server, pytest.raises(TimeIsUpError):
        server.replies = {"/tv.ts": lambda asked: (asked.begin(), asked.wfile.write((tmp_path / "tv.ts").read_bytes()))}
        Decoder(Job(f"{server.url}/tv.ts", {}, once=False), watcher).run()
    assert watcher.longest_wait() <= longest_wait and len(watcher.pictures) <= SECONDS / SAMPLE_SECONDS + 2
    assert len(decoded) <= most_decoded * 25 * SECONDS
    assert len(watcher.problems) == ("infinite" in coding)


CODINGS = [
    "libx264 -preset veryfast",
    "libx264 -preset veryfast -x264-params open-gop=1:repeat-headers=1",
    "libx264 -preset veryfast -x264-params intra-refresh=1:repeat-headers=1",
    "libx264 -preset veryfast -flags +ildct+ilme",
    "libx265 -preset ultrafast -x265-params log-level=0:repeat-headers=1",
    "libx265 -preset ultrafast -x265-params log-level=0:repeat-headers=1:intra-refresh=1",
    "mpeg2video -bf 2",
    "mpeg4 -bsf:v dump_extra",
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_samples_keep_coming_and_are_pictures_that_ffmpeg_shows(tmp_path, monkeypatch, seed):
    random, coding = Random(seed), CODINGS[seed % len(CODINGS)]
    seconds, key_seconds, listed = random.choice([1, 2, 6]), random.choice([1, 2, 3, 5, 10]), random.choice([3, 6])
    kind = random.choice(["mpegts", "fmp4"]) if coding.startswith("libx") else "mpegts"
    source = "-f", "lavfi", "-i", f"testsrc2=size=128x72:duration={SECONDS + 6 * listed + 6}"
    cutting = "-hls_time", seconds, "-hls_flags", "split_by_time", "-hls_segment_type", kind, "-hls_list_size", 0
    ffmpeg.run(*source, "-c:v", *coding.split(), "-g", 25 * key_seconds, *cutting, tmp_path / "all.m3u8")
    ffmpeg.run("-i", tmp_path / "all.m3u8", "-vf", "extractplanes=y", "-f", "rawvideo", tmp_path / "shown")
    shown = np.fromfile(tmp_path / "shown", np.uint8).reshape(-1, 72, 128).astype(np.int16)
    head, *entries = (tmp_path / "all.m3u8").read_text().removesuffix("#EXT-X-ENDLIST\n").split("#EXTINF")
    watcher = SamplingWatcher()

    def playlist(asked):
        first = 1 + int((watcher.now - START + 0.3) // seconds)
        asked.send(
            "#EXTINF".join([head.replace("SEQUENCE:0", f"SEQUENCE:{first}"), *entries[first:][:listed]]).encode()
        )

    for module in (pacing, playlists):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: watcher.now))
    with PirateServer(tmp_path) as server, pytest.raises(TimeIsUpError):
        server.replies = {"/tv.m3u8": playlist}
        Decoder(Job(f"{server.url}/tv.m3u8", {}, once=False), watcher).run()
    case = coding, kind, seconds, key_seconds, listed, watcher.problems
    # With intra refresh, H.264 takes up to three key frames: one that fails, one to start at, and the next. HEVC has
    # none, which the watcher concludes after 12 seconds.
    for_a_picture = key_seconds if "refresh" not in coding else 12 if "libx265" in coding else 3 * key_seconds
    assert watcher.longest_wait() <= SAMPLE_SECONDS + seconds + for_a_picture, case
    errors = [np.abs(shown - each).mean(axis=(1, 2)).min() for each in watcher.lumas]
    # Intra refresh takes a while to build up the picture, in a player too.
    assert max(errors[2:] if "refresh" in coding else errors) < 1, (errors, case)
