"""A real decoder samples a live playlist. The clock is simulated, so that minutes pass at once."""

from itertools import pairwise
from types import SimpleNamespace

import pytest

from simulator.video import ffmpeg
from tests.support.pirate_servers import PirateServer
from tracer_service.watcher import pacing, playlists
from tracer_service.watcher.attention import SAMPLE_SECONDS
from tracer_service.watcher.decoder import Decoder
from tracer_service.watcher.messages import Job, Order, Parent, Picture, Problem

SECONDS, START, LONGEST_RELOAD_SECONDS = 120, 1000.0, 15


class TimeIsUpError(Exception):
    pass


class SamplingWatcher(Parent):
    def __init__(self):
        self.now, self.pictures, self.problems = START, [], []

    def send(self, message):
        if isinstance(message, Picture):
            self.pictures.append(self.now)
        elif isinstance(message, Problem):
            self.problems.append(message.message)

    def receive(self):
        return Order(SAMPLE_SECONDS, key_frames_only=True, is_sample=True)

    def sleep(self, seconds):
        self.now += max(seconds, 0)
        if self.now > START + SECONDS:
            raise TimeIsUpError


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
        longest = max(later - earlier for earlier, later in pairwise([*watcher.pictures, START + SECONDS]))
        return longest, len(watcher.pictures), sum(path == "/tv.m3u8" for path, _ in server.requests), watcher.problems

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
