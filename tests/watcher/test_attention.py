"""How much of a live source is decoded: all of it, its key frames, or samples."""

import threading
import time

import pytest

from simulator.video import ffmpeg
from tests.support.pirate_servers import PirateServer
from tests.support.video import symbols_of
from tracer_service.media.picture.reader import Reader
from tracer_service.watcher import attention, inbox, pacing
from tracer_service.watcher.attention import Attention
from tracer_service.watcher.budget import Budget, Limits, Share
from tracer_service.watcher.messages import Batch, Job, Order
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.originals import OriginProgramme
from tracer_service.watcher.pacing import Pacing
from tracer_service.watcher.reading import Reading

# The test's programme is too short for the usual interval.
SHORT_SAMPLE_SECONDS = 6
# Its key frames are not whole pictures: the next second of frames builds one up.
INTRA_REFRESH = "-x264-params", "intra-refresh=1:scenecut=0:repeat-headers=1"


def batch(backlog=0.0):
    return Batch((16, 16), 1.0, [], backlog)


def seconds_read_in_full(looks_alike, until=3600):
    """The seconds of a source that never gives a symbol."""
    watching, read = Attention(), []
    for now in range(until):
        if not (order := watching.order(batch(), 0.2, False)).is_sample:
            read.append(now)
            watching.found_nothing(now, True)
        elif now % max(order.interval, 1) == 0:
            watching.sampled(now, looks_alike(now))
    return read


@pytest.mark.parametrize(("looks_alike", "most"), [(False, 0.02), (True, 0.1)])
def test_another_programme_is_seldom_read_but_never_given_up(looks_alike, most):
    read = seconds_read_in_full(lambda _: looks_alike)
    assert len(read) < most * 3600 and read[-1] > 3600 - 1000


@pytest.mark.parametrize("switch", range(400, 416, 3))
def test_reading_resumes_at_the_first_sample_after_a_switch_to_our_programme(switch):
    assert next(each for each in seconds_read_in_full(lambda now: now >= switch, 500) if each >= switch) <= switch + 10


def test_a_break_of_a_minute_is_read_through_and_a_recording_is_never_thinned():
    watching = Attention()
    watching.order(batch(), 0.2, False)
    watching.found_symbol(100)
    watching.found_nothing(159, True)
    assert [watching.order(each, 0.2, False) for each in (batch(), batch(7))] == [Order(0.2), Order(0.2, True)]
    assert [watching.order(each, 0.2, True) for each in (batch(), batch(None))] == [Order(0.2, True), Order(0.2)]


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(pacing, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    return now


@pytest.mark.parametrize(
    ("waiting", "work", "seconds", "is_behind"),
    [(0, 0.9, 1, True), (0, 0.5, 1, False), (30, 0.1, 1, False), (0.9, 0.1, 0.001, False)],
)
def test_only_our_own_work_makes_a_backlog(clock, waiting, work, seconds, is_behind):
    paced = Pacing()
    for _ in range(30):
        clock[0] += waiting
        with paced.working_on(seconds):
            clock[0] += work
    assert paced.backlog > 6 if is_behind else paced.backlog == 0


def test_full_decoding_resumes_at_a_key_frame_or_if_none_comes():
    paced, wanted = Pacing(), []
    for second in range(24):
        paced.order = Order(0.2, key_frames_only=second in (1, 4, 5) or second > 7)
        with paced.working_on(1):
            wanted.append(paced.frames_wanted(second in (0, 4, 7)))
    assert wanted == [None, 0, 0, 0, 1, 0, 0, None, *[0] * 12, *[None] * 4]


def read_live(match, folder, names, until, replies=None):
    """Read a live playlist of 1-second segments. Return the symbols, and the segments that were fetched."""
    entries = "".join(f"#EXT-X-DISCONTINUITY\n#EXTINF:1,\n{each}\n" for each in names)
    (folder / "tv.m3u8").write_text(f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n{entries}")
    origin, found = Origin(str(match.recording.origin), "match"), []
    programme, stop, deadline = OriginProgramme(origin, origin.first_listing(None)), threading.Event(), time.time() + 90
    with PirateServer(folder) as server:
        server.replies = replies or {}
        reading = Reading(programme, Job(f"{server.url}/tv.m3u8", {}, False), found.extend, Share(Budget(Limits())))
        reading.to_the_end(lambda _: (until in symbols_of(found) or time.time() > deadline) and stop.set(), stop)
    return symbols_of(found), [path[1:] for path, _ in server.requests if path.endswith(".ts")]


def segmented(folder, name, *source):
    coding = "-c:v", "libx264", "-preset", "veryfast", "-b:v", "600k", "-g", 25, "-sc_threshold", 0
    ffmpeg.run(*source, "-an", *coding, "-hls_time", 1, "-hls_list_size", 0, folder / f"{name}.m3u8")
    return [line for line in (folder / f"{name}.m3u8").read_text().splitlines() if not line.startswith("#")]


def other_programme(folder, seconds, *coding):
    return segmented(folder, "other", "-f", "lavfi", "-i", f"testsrc2=size=320x180:duration={seconds}", *coding)


@pytest.mark.slow
def test_a_stream_with_intra_refresh_is_read_after_it_was_sampled(match, tmp_path, monkeypatch):
    monkeypatch.setattr(attention, "SAMPLE_SECONDS", SHORT_SAMPLE_SECONDS)
    other = other_programme(tmp_path, 31, *INTRA_REFRESH)
    # Leave out the encoder's first frame, which is a whole picture.
    ours = segmented(tmp_path, "ours", "-i", match.served, *INTRA_REFRESH)[1:]
    read, _ = read_live(match, tmp_path, other + ours, max(match.symbols) - 1)
    assert len(read) >= 4 and read.items() <= match.symbols.items()


@pytest.mark.slow
def test_another_programme_is_sampled_until_it_switches_to_ours(match, tmp_path, monkeypatch):
    monkeypatch.setattr(attention, "SAMPLE_SECONDS", SHORT_SAMPLE_SECONDS)
    other = other_programme(tmp_path, 61)
    ours = segmented(tmp_path, "ours", "-i", match.served)
    read, fetched = read_live(match, tmp_path, other + ours, max(match.symbols) - 1)
    assert 3 <= len(set(fetched) & set(other[15:])) <= 14
    assert len(read) >= 4 and read.items() <= match.symbols.items()


@pytest.mark.slow
@pytest.mark.parametrize("coding", [(), INTRA_REFRESH], ids=["key frames", "intra refresh"])
def test_an_order_for_key_frames_alone_still_gives_the_symbols(match, tmp_path, monkeypatch, coding):
    monkeypatch.setattr(attention, "_MOST_BACKLOG_SECONDS", -1)
    names = segmented(tmp_path, "ours", "-i", match.served, *coding)
    read, _ = read_live(match, tmp_path, names, max(match.symbols) - 2)
    assert len(read) >= 10 and read.items() <= match.symbols.items()


@pytest.mark.slow
@pytest.mark.parametrize("oldest_seconds", [45, 3])
def test_a_playlist_is_still_fetched_while_the_reader_is_busy(match, tmp_path, monkeypatch, oldest_seconds):
    """The first picture holds the reader up until the last segment has been fetched, as a long search could."""
    monkeypatch.setattr(inbox, "_OLDEST_SECONDS", oldest_seconds)
    names, is_fetched, add = segmented(tmp_path, "ours", "-i", match.served), threading.Event(), Reader.add
    was_in_time = []

    def held_up(reader, picture):
        was_in_time.append(was_in_time[-1] if was_in_time else is_fetched.wait(30))
        return add(reader, picture)

    def last(asked):
        is_fetched.set()
        asked.send((tmp_path / names[-1]).read_bytes())

    monkeypatch.setattr(Reader, "add", held_up)
    read, _ = read_live(match, tmp_path, names, max(match.symbols) - 2, {f"/{names[-1]}": last})
    assert all(was_in_time) and read.items() <= match.symbols.items()
    assert len(read) >= 10 if oldest_seconds == 45 else 0 < len(read) < 10


@pytest.mark.slow
def test_reading_resumes_within_the_segment_that_was_sampled(match, tmp_path, monkeypatch):
    monkeypatch.setattr(attention, "SAMPLE_SECONDS", SHORT_SAMPLE_SECONDS)
    other = other_programme(tmp_path, 31)
    ours = segmented(tmp_path, "ours", "-i", match.served)
    read, fetched = read_live(match, tmp_path, other + ours, max(match.symbols) - 1)
    sampled, following = [ours.index(each) for each in fetched if each in ours][:2]
    assert sampled <= SHORT_SAMPLE_SECONDS and following == sampled + 1
    assert min(read) == min(match.symbols) + sampled and read.items() <= match.symbols.items()


def with_own_timestamps(folder, names):
    """Make every segment's timestamps begin at the same time, as when each is encoded alone."""
    for each in names:
        ffmpeg.run("-i", folder / each, "-c", "copy", folder / f"own-{each}")
    return [f"own-{each}" for each in names]


@pytest.mark.slow
def test_key_frames_alone_give_the_symbols_although_timestamps_restart(match, tmp_path, monkeypatch):
    monkeypatch.setattr(attention, "_MOST_BACKLOG_SECONDS", -1)
    names = with_own_timestamps(tmp_path, segmented(tmp_path, "ours", "-i", match.served))
    read, _ = read_live(match, tmp_path, names, max(match.symbols) - 2)
    assert len(read) >= 10 and read.items() <= match.symbols.items()


@pytest.mark.slow
def test_a_sampled_source_is_read_in_full_again_although_timestamps_restart(match, tmp_path, monkeypatch):
    monkeypatch.setattr(attention, "_FIRST_RECHECK_SECONDS", 20)
    monkeypatch.setattr(Reader, "glance", lambda *_: False)
    other = other_programme(tmp_path, 28)
    names = with_own_timestamps(tmp_path, other + segmented(tmp_path, "ours", "-i", match.served))
    read, fetched = read_live(match, tmp_path, names, max(match.symbols) - 1)
    assert len(fetched) < len(names) - 10
    assert max(read) >= max(match.symbols) - 1 and read.items() <= match.symbols.items()


@pytest.mark.slow
def test_a_playlist_whose_frames_give_no_picture_says_so_in_its_status(match, tmp_path):
    # Only the first segment has a key frame.
    names = other_programme(tmp_path, 40, "-x264-params", "keyint=infinite", "-hls_flags", "split_by_time")[1:]
    (tmp_path / "tv.m3u8").write_text("#EXTM3U\n" + "".join(f"#EXTINF:1,\n{each}\n" for each in names))
    origin, stop, deadline = Origin(str(match.recording.origin), "match"), threading.Event(), time.time() + 20
    with PirateServer(tmp_path) as server:
        job = Job(f"{server.url}/tv.m3u8", {}, False)
        reading = Reading(OriginProgramme(origin, origin.first_listing(None)), job, print, Share(Budget(Limits())))
        status = reading.to_the_end(lambda shown: (shown.cause or time.time() > deadline) and stop.set(), stop)
    assert (status.phase, "no key frame comes" in status.cause) == ("refused", True)
