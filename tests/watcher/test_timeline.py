"""A pirate's timestamps, made continuous."""

from random import Random
from types import SimpleNamespace

import pytest

from tracer_service.watcher.timeline import Timeline

# The order in which a segment's frames are coded, with B-frames.
ORDER = [0, 3, 1, 2, 6, 4, 5]


def retimed(timeline, first, rate):
    ticks = rate // 25
    packets = [SimpleNamespace(pts=first + at * ticks, duration=ticks, is_keyframe=not at) for at in ORDER]
    timeline.retime(packets, 1 / rate)
    return [each.pts / rate for each in packets]


@pytest.mark.parametrize("seed", range(20))
def test_frames_keep_their_spacing_through_restarts_jumps_and_skipped_segments(seed):
    random, timeline, seconds, start = Random(seed), Timeline(), len(ORDER) / 25, 0.0
    retimed(timeline, 0, 90000)
    for number in range(1, 50):
        if random.random() < 0.3:
            timeline.skip(seconds)
            start += seconds
            continue
        # A short jump forward is left out, because it counts as lost video.
        start = random.choice([start + seconds, start + seconds, min(start - seconds, 0), start - 5, start + 1000])
        rate = random.choice([1000, 90000])
        assert retimed(timeline, round(start * rate), rate) == pytest.approx(
            [number * seconds + at / 25 for at in ORDER], abs=0.002
        )


def test_a_gap_of_lost_video_is_kept():
    timeline = Timeline()
    assert [retimed(timeline, first, 1000)[0] for first in (5000, 15000)] == [5, 15]
