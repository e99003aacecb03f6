"""Pictures and sound keep their places on the output timeline, whatever the source's timestamps do."""

from fractions import Fraction
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracer_service.encoder import conform, ladder
from tracer_service.encoder.encoding import Pace
from tracer_service.encoder.timeline import SAMPLE_RATE, Timeline

NTSC = Fraction(30000, 1001)


def test_sound_stays_in_step_for_three_hours_although_its_clock_is_off():
    """The sound card gives 100 ppm too many samples, which would add up to a second."""
    timeline, worst, piece = Timeline(NTSC), 0, 0
    for frame in range(int(3 * 3600 * NTSC)):
        time = frame * 1001 / 30000
        assert timeline.place_picture(5000 + round(time, 3)) == 0
        while (sound_time := piece * 4096 / SAMPLE_RATE / 1.0001) <= time:
            timeline.place_sound(5000 + sound_time, 4096)
            worst, piece = max(worst, abs((timeline.samples - 4096) / SAMPLE_RATE - sound_time)), piece + 1
    assert worst < 0.021


@given(st.integers(0, 1000), st.sampled_from([0, -3000.0, -0.9, 11.0, 95_443.0]))
def test_a_variable_rate_and_a_reset_clock_leave_picture_and_sound_together(seed, jump):
    random, timeline, time, piece = Random(seed), Timeline(Fraction(25)), 0.0, 0
    while time < 20:
        stamp = 4000 + time + jump * (time > 10)
        if timeline.place_picture(stamp) is not None:
            picture_shift = (timeline.frames - 1) / 25 - time
        while (sound_time := piece * 1024 / SAMPLE_RATE) <= time:
            timeline.place_sound(4000 + sound_time + jump * (sound_time > 10), 1024)
            sound_shift, piece = (timeline.samples - 1024) / SAMPLE_RATE - sound_time, piece + 1
        time += random.choice([0.01, 0.04, 0.04, 0.2])
    assert abs(picture_shift - sound_shift) < 0.06
    assert abs(timeline.seconds - 20) < 0.5


def test_a_gap_in_the_source_is_filled_and_not_closed_up():
    timeline = Timeline(Fraction(25))
    assert [timeline.place_picture(time) for time in (7.0, 7.04, 9.04, 9.045, 9.08)] == [0, 0, 49, None, 0]
    assert timeline.place_sound(8.0, 1024) == SAMPLE_RATE


@pytest.mark.parametrize(
    ("source", "sizes"),
    [
        ((3840, 2160), [(1920, 1080), (1280, 720), (640, 360)]),
        ((1024, 576), [(1024, 576), (640, 360)]),
        ((720, 1280), [(720, 1280), (360, 640)]),
        ((719, 403), [(718, 402)]),
        ((176, 144), [(176, 144)]),
    ],
)
def test_the_default_ladder_suits_the_input_and_never_scales_up(source, sizes):
    assert [each.size for each in ladder.renditions(None, source, Fraction(25))] == sizes


def test_a_ladder_is_read_as_people_type_it():
    chosen = ladder.renditions(ladder.parse("360:800K, 720p:2.5M 240p"), (1920, 1080), Fraction(25))
    assert [(each.size[1], each.bitrate) for each in chosen] == [(720, 2_500_000), (360, 800_000), (240, 410_000)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "from 1 to 8"), ("hd", "'hd' does not fit"), ("720p:3000", "800k means"), ("9000p:1M", "4,320 lines")],
)
def test_a_wrong_ladder_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        ladder.parse(text)


@pytest.mark.parametrize(("source", "rate"), [("2997/100", NTSC), ("100", 50), ("5", 20), ("60000/1001", 2 * NTSC)])
def test_the_frame_rate_is_the_sources_within_what_players_and_segments_need(source, rate):
    assert conform.output_rate(Fraction(source), 0.5) == rate


def test_a_live_source_may_arrive_in_bursts_without_counting_as_lost():
    pace = Pace(now=100, is_file=False)
    assert not pace.is_starved(position=12, last_arrival=104, now=111)
    assert pace.is_starved(position=12, last_arrival=104, now=115)
    assert (pace.wait_before(4, now=100), Pace(100, is_file=True).wait_before(4, now=100)) == (0, 4)
