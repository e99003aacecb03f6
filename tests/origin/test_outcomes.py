"""The counts behind the origin's metrics."""


def test_each_video_segment_is_counted_once_as_marked_unmarked_or_dropped(origin, play):
    play(1)
    play(3, variants="a")
    origin.wait()
    play(4)
    assert origin.follower.outcomes == {"marked": 2, "unmarked": 2, "dropped": 0}
    play(*range(5, 11), edit=lambda text: text.replace("live5.ts", "nothing.ts"))
    assert origin.follower.outcomes == {"marked": 7, "unmarked": 2, "dropped": 1}
