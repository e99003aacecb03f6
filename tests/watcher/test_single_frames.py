import numpy as np
import pytest

from simulator.video.recording import EVENT
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.originals import OriginProgramme


@pytest.mark.slow
def test_a_frame_decoded_alone_is_the_same_as_in_its_whole_segment(match, caplog):
    origin = Origin(str(match.recording.origin), EVENT)
    programme = OriginProgramme(origin, origin.listing())
    segment = programme.segments[1]
    for symbol, rendition in enumerate(segment.renditions):
        whole = programme.decoded(segment, rendition, symbol)
        for time in whole.times:
            assert all(map(np.array_equal, programme.frame(segment, rendition, symbol, time), whole.at(time)))
    assert caplog.messages == []
