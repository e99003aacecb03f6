"""The reader on pictures that move, bend or hide among others, and on few pictures."""

import pytest

from simulator.video import direct
from simulator.video.copies import MOVING
from simulator.video.recording import pirated
from tests.support.video import assert_read, symbols_of
from tracer_service.media.picture import motion
from tracer_service.media.picture.reader import Reader

pytestmark = pytest.mark.slow


@pytest.fixture
def reader(match):
    return Reader(direct.programme_of(match.recording), 1, is_live=False)


@pytest.fixture(scope="module")
def symbols(match):
    return dict(list(match.symbols.items())[2:10])


@pytest.fixture(scope="module")
def served(match, symbols, tmp_path_factory):
    return match.recording.as_served(symbols, tmp_path_factory.mktemp("moving") / "served.mp4")


@pytest.mark.parametrize(
    "name",
    [
        "A crop that drifts",
        "Filmed from the hand",
        "An inset on a busy background",
        "One tile of four",
        "Barrel distortion, with a zoom",
    ],
)
def test_a_copy_is_known_at_a_glance_and_read(served, symbols, reader, name, tmp_path):
    copy = pirated([served], MOVING[name], tmp_path / "copy.mkv")
    assert_read(direct.read(reader, copy), symbols, missing=int("inset" in name))
    glances = list(map(reader.glance, direct.pictures(copy, lambda: 0.72, start=0.3)))
    assert sum(glances) > len(glances) / 2


def test_motion_is_measured_only_while_the_picture_moves(served, symbols, reader, tmp_path, monkeypatch):
    jumping = MOVING["A crop that jumps in every frame"]
    briefly = type(jumping)(jumping.filters.replace("random(0)", "random(0)*between(t\\,3\\,5)"))
    caught, times, detections = motion.caught, [], []
    monkeypatch.setattr(motion, "caught", lambda *arguments: times.append(picture.time) or caught(*arguments))
    for picture in direct.pictures(pirated([served], briefly, tmp_path / "copy.mkv"), lambda: 0.2):
        detections += reader.add(picture)
    assert_read(detections + reader.finish(), symbols, missing=0)
    assert sum(3 <= time <= 5 for time in times) >= 8
    assert sum(time > 6.5 for time in times) <= 1


@pytest.mark.parametrize("interval", [1, 2])
def test_key_frames_alone_are_read_wherever_they_fall_in_a_segment(match, reader, interval):
    read = symbols_of(direct.read(reader, match.copy, interval, start=0.52))
    assert read.items() <= match.symbols.items()
    assert len(read) >= len(match.symbols) // interval - 1
