import random

import pytest

import tracer_service
from tracer_service import EventSettings, GroupTest, Tracer


def test_every_public_name_loads():
    assert all(getattr(tracer_service, name).__name__ == name for name in tracer_service.__all__)


@pytest.mark.parametrize(("noise", "keep_found"), [(0.0, False), (0.0, True), (0.05, False)])
def test_group_testing_finds_exactly_the_defectives(noise, keep_found):
    defectives, chance = {3, 141, 592}, random.Random(0).random
    test = GroupTest(1000, 3, noise=noise, keep_found=keep_found, seed=0)
    pooled_after_found = False
    while len(test.defectives) < 3 and test.tests < 1000:
        pool = set(test.next_pool())
        pooled_after_found |= not pool.isdisjoint(test.defectives)
        test.report(bool(pool & defectives) ^ (chance() < noise))
    assert set(test.defectives) == defectives
    assert pooled_after_found is keep_found


def test_a_user_on_two_feeds_is_accused_once():
    tracer = Tracer(EventSettings(10, max_feeds=2), bytes(32))
    tracer.enrol(["alice", "mallory", "alice"])
    for feed in ("one", "two"):
        for segment, symbol in enumerate(tracer.pattern("mallory", 0, 300)):
            tracer.detect(feed, segment, symbol)
    assert [(each.user, each.feed) for each in tracer.accusations] == [("mallory", "one")]
    assert min(tracer.scores("mallory").values()) > 0 > max(tracer.scores("alice").values())
    with pytest.raises(ValueError, match="max_feeds"):
        tracer.detect("three", 0, 1)
    with pytest.raises(ValueError, match="room for 8"):
        tracer.enrol(map(str, range(9)))
    with pytest.raises(KeyError, match="not enrolled"):
        tracer.pattern("nobody")


@pytest.mark.parametrize(("start", "count"), [(-1, 4), (2**31 - 3, 4), (0, -1)])
def test_a_pattern_outside_the_segment_numbers_is_refused(start, count):
    tracer = Tracer(EventSettings(8))
    tracer.enrol(["alice"])
    assert len(tracer.pattern("alice", 2**31 - 4, 4)) == 4
    with pytest.raises(ValueError, match="from 0 to 2,147,483,647"):
        tracer.pattern("alice", start, count)
