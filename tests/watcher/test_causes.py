"""Why the reader says that it reads nothing."""

import cv2
import numpy as np
import pytest

from simulator.video import direct, ffmpeg
from simulator.video.recording import Recording
from tracer_service.media.picture.planes import Planes
from tracer_service.media.picture.programme import PiratePicture
from tracer_service.media.picture.reader import Reader, Sight
from tracer_service.watcher.reading import NOT_FOUND

pytestmark = pytest.mark.slow


@pytest.fixture
def programme(match):
    return direct.programme_of(match.recording)


def first_seconds(video):
    return [each.planes for each, _ in zip(direct.pictures(video, lambda: 0.2), range(32), strict=False)]


@pytest.fixture(scope="module")
def marked(match):
    return first_seconds(match.served)


def sight_of(programme, pictures):
    reader = Reader(programme, 1, is_live=False)
    detections = [each for at, planes in enumerate(pictures) for each in reader.add(PiratePicture(at / 5, planes))]
    assert all(each.symbol is None for each in detections)
    return reader.sight


def noise(seed, size, cells):
    return cv2.resize(np.random.default_rng(seed).normal(size=cells).astype(np.float32), size, None, 0, 0, 2)


def test_a_frozen_picture(programme, match):
    assert sight_of(programme, first_seconds(match.source)[10:11] * 22) is Sight.FROZEN


def test_a_picture_without_a_mark(programme, match):
    assert sight_of(programme, first_seconds(match.source)) is Sight.NO_MARK


def test_a_picture_that_is_crumpled_anew_in_every_frame(programme, marked):
    places = np.indices((360, 640), np.float32)[::-1].transpose(1, 2, 0)
    maps = (places + 9 * noise(at, (640, 360), (27, 48, 2)) for at in range(len(marked)))
    crumpled = [x._replace(y=cv2.remap(x.y, moved, None, 1)) for x, moved in zip(marked, maps, strict=True)]
    assert sight_of(programme, crumpled) is Sight.NOT_ALIGNED


def test_a_part_that_the_origin_has_deleted(programme, marked):
    assert Reader(programme, 1, is_live=False).glance(PiratePicture(0, marked[0]))
    programme.segments = programme.segments[7:]
    assert sight_of(programme, marked) is Sight.EXPIRED


def test_another_programme_which_a_glance_rejects_too(programme, marked):
    lumas = (cv2.convertScaleAbs(128 + 35 * noise(at, (640, 360), (18, 32))) for at in range(22))
    other = [Planes(luma, marked[0].u, marked[0].v) for luma in lumas]
    assert sight_of(programme, other) is Sight.NO_PROGRAMME
    assert not any(Reader(programme, 1, is_live=False).glance(PiratePicture(0, each)) for each in other)


@pytest.mark.parametrize(("count", "sight"), [(4, Sight.UNKNOWN), (7, Sight.NO_PROGRAMME)])
def test_a_few_key_frames_do_not_prove_another_programme(programme, marked, count, sight):
    reader = Reader(programme, 1, is_live=True)
    for at in range(count):
        luma = cv2.convertScaleAbs(128 + 35 * noise(at, (640, 360), (18, 32)))
        reader.add(PiratePicture(2 * at, marked[0]._replace(y=luma)))
    assert reader.sight is sight


def test_originals_that_cannot_be_decoded_leave_the_cause_unknown(programme, marked, monkeypatch):
    monkeypatch.setattr(programme, "key_frame", lambda _: None)
    assert sight_of(programme, marked) is Sight.UNKNOWN


def test_each_cause_has_its_own_words():
    assert len({NOT_FOUND[each] for each in Sight if each is not Sight.READING}) == len(Sight) - 1


def test_a_glance_knows_fast_action_between_key_frames_once_the_segment_has_been_decoded(tmp_path):
    def scenes(seed):
        """Each lasts half a second, so that a segment of two seconds has three that no key frame shows."""
        lumas = [cv2.convertScaleAbs(128 + 35 * noise(seed + at, (320, 180), (9, 16))) for at in range(12)]
        return [Planes(each, *[np.full((90, 160), 128, np.uint8)] * 2) for each in lumas]

    ours, others, source = scenes(0), scenes(100), tmp_path / "source.mkv"
    (tmp_path / "raw").write_bytes(b"".join(plane.tobytes() for each in ours for plane in each))
    ffmpeg.run("-f", "rawvideo", "-s", "320x180", "-r", 2, "-i", tmp_path / "raw", "-r", 24, source)
    programme = direct.programme_of(Recording.encoded(source, tmp_path, 2, "180p").published(2))

    def known(pictures):
        return [at for at, each in enumerate(pictures) if Reader(programme, 2, False).glance(PiratePicture(0, each))]

    assert known(ours) == [0, 4, 8]
    programme.decoded(segment := programme.segments[1], segment.renditions[0], 0)
    assert (known(ours), known(others)) == ([0, 4, 5, 6, 7, 8], [])
