"""How the reader adapts to a very clear mark, and to a very faint one."""

import av
import pytest

from simulator.video import direct
from simulator.video.recording import EVENT
from tests.support.video import assert_read
from tracer_service.media.frames import planes_of
from tracer_service.media.picture.measurement import Measurement
from tracer_service.media.picture.programme import PiratePicture
from tracer_service.media.picture.reader import Reader
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.originals import OriginProgramme


@pytest.fixture
def reader(match):
    origin = Origin(str(match.recording.origin), EVENT)
    return Reader(OriginProgramme(origin, origin.first_listing(None)), 1, is_live=False)


def test_a_mark_that_is_too_faint_for_one_search_is_found_in_the_held_pictures(match, reader, monkeypatch):
    evidence = Measurement.evidence.fget
    monkeypatch.setattr(Measurement, "evidence", property(lambda self: min(evidence(self), 2)))
    with av.open(match.copy) as copy:
        frames = list(enumerate(copy.decode(video=0)))[::5]
    detections = [each for at, frame in frames for each in reader.add(PiratePicture(at / 25, planes_of(frame)))]
    assert_read(detections + reader.finish(), match.symbols)


def test_a_faint_mark_is_found_although_the_accounts_cancel_it_in_half_of_the_segments(match, reader, monkeypatch):
    evidence = Measurement.evidence.fget
    monkeypatch.setattr(
        Measurement, "evidence", property(lambda self: min(evidence(self), 3.6 - 6.5 * (self.segment % 2)))
    )
    assert_read(direct.read(reader, match.copy), match.symbols, missing=2)


def test_a_clear_mark_needs_fewer_pictures_until_the_copy_gets_worse(match, reader):
    due, intervals, detections = 0, {}, []
    with av.open(match.served) as good, av.open(match.copy) as poor:
        for index, frames in enumerate(zip(good.decode(video=0), poor.decode(video=0), strict=True)):
            if (time := index / 25) < due:
                continue
            detections += reader.add(PiratePicture(time, planes_of(frames[time >= 9])))
            intervals[int(time)] = reader.picture_interval
            due += reader.picture_interval
    assert [intervals[second] for second in (0, 8, 11, 14)] == [0.2, 0.5, 0.2, 0.2]
    assert_read(detections + reader.finish(), match.symbols)
