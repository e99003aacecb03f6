"""The reader asks for fewer pictures only while the mark is clear."""

import av
import numpy as np

from simulator.video.recording import EVENT
from tests.support.video import assert_read
from tracer_service.video.frames import planes_of
from tracer_service.video.picture.programme import PiratePicture
from tracer_service.video.picture.reader import Reader
from tracer_service.video.watch.origin import Origin
from tracer_service.video.watch.originals import OriginProgramme


def test_a_clear_mark_needs_fewer_pictures_until_the_copy_gets_worse(match):
    origin = Origin(str(match.recording.origin), EVENT, [])
    reader = Reader(OriginProgramme(origin, origin.first_listing(None), print), 1, is_live=False)
    random, due, intervals, detections = np.random.default_rng(0), 0, {}, []
    with av.open(match.served) as container:
        for index, frame in enumerate(container.decode(video=0)):
            if (time := index / 25) < due:
                continue
            planes = planes_of(frame).resized((640, 360))
            if time >= 9:
                noisy = planes.y + random.normal(0, 30, planes.y.shape)
                planes = planes._replace(y=noisy.clip(0, 255).astype(np.uint8))
            detections += reader.add(PiratePicture(time, planes))
            intervals[int(time)] = reader.picture_interval
            due += reader.picture_interval
    assert [intervals[second] for second in (0, 8, 11, 14)] == [0.2, 1 / 3, 0.2, 0.2]
    assert_read(detections + reader.finish(), match.symbols)
