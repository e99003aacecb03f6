"""Two origins on one packager agree on every number, and the head never goes back."""

import pytest

from tests.support.scripted import Origin, marked, playlist, segment
from tracer_service.origin.core.standby import Anchor, Head, Turns


class Pair:
    """The origins, and the service's copy of the head between them."""

    def __init__(self, packager):
        self.packager, self.origins, self.now, self.published = packager, {}, 0, []

    def start(self, name):
        self.origins[name] = Origin(self.packager, self.packager.folder / name), Turns(name, 1)
        return self.origins[name][0]

    def look(self, connected=True):
        self.now += 1
        for origin, turns in self.origins.values():
            if self.published and connected:
                turns.hear(self.published[-1].segment, Anchor.read(self.published[-1].anchor.encoded()), self.now)
                if turns.is_standby:
                    origin.follower.schedule.hear(turns.published, turns.anchor)
            origin.look()
            if connected and origin.heads and (head := turns.to_publish(origin.heads[-1], self.now)):
                self.published.append(head)
        assert [each.segment for each in self.published] == sorted(each.segment for each in self.published)

    def play(self, *counts, connected=True, **options):
        for count in counts:
            self.packager.reach(count, **options)
            self.look(connected)


@pytest.fixture
def pair(packager):
    return Pair(packager)


@pytest.mark.parametrize("restarts", [0, 2])
def test_a_late_standby_takes_the_same_numbers_and_names_and_then_takes_over(pair, restarts):
    first = pair.start("first")
    for life in range(restarts + 1):
        pair.play(*range(701, 712), life=life, start=700)
    second = pair.start("second")
    pair.play(*range(712, 716), life=restarts, start=700)
    assert second.text() == first.text()
    pair.play(*range(1, 7), life=5)
    assert second.text() == first.text() and {each.anchor.origin for each in pair.published} == {"first"}
    del pair.origins["first"]
    pair.play(*range(7, 12), life=5)
    assert (pair.published[-1].segment, pair.published[-1].anchor.origin) == (second.listed()[-1][0], "second")


def test_a_late_standby_does_not_use_a_name_that_the_packager_has_wrapped(pair, packager):
    first = pair.start("first")
    for count in range(1, 15):
        if count == 13:
            pair.start("second")
        packager.write(f"live{(count - 1) % 5}.ts", lambda variant, count=count: segment(count - 1, variant))
        listed = range(max(count - 3, 0), count)
        packager.write("live.m3u8", playlist(listed[0], [f"live{at % 5}.ts" for at in listed]))
        pair.look()
    assert pair.origins["second"][0].contents.items() <= first.contents.items()


@pytest.mark.parametrize("ahead", ["first", "second"])
def test_origins_that_began_unaware_of_each_other_come_to_agree(pair, ahead):
    early = pair.start("early")
    pair.play(*range(1, 8), connected=False)
    late = pair.start("late")
    pair.play(8, connected=False)
    assert late.listed()[-1] == (3, 7)
    if ahead == "second":
        pair.origins = dict(reversed(pair.origins.items()))
    pair.play(*range(9, 16))
    assert late.listed() == early.listed() == marked(range(11, 15))
    assert late.warnings == ["skipping 4 segment numbers, to agree with another origin"]


def test_an_anchor_of_another_run_of_the_packager_is_not_taken(pair):
    pair.start("first")
    pair.play(*range(1, 7))
    del pair.origins["first"]
    second = pair.start("second")
    pair.play(6, 7, life=1)
    assert (second.listed(), "r2-live6.ts" in second.text()) == (marked(range(6, 10), 1003), True)


def test_a_standby_reports_that_it_serves_unmarked_video():
    anchor, turns = Anchor(9, "t", "c", 9, 0, 1, 0, "", False, "other"), Turns("us", 1)
    turns.hear(9, anchor, 0)
    assert turns.to_publish(Head(10, anchor=anchor), 0) is None
    head = turns.to_publish(Head(6, "B is missing", anchor=anchor), 0)
    assert (head.segment, head.unmarked, head.anchor.origin) == (9, "B is missing", "us")


def test_the_anchor_keeps_its_format_and_anything_else_is_ignored():
    text = '[1,44,"track","content",14,1,2,30,"r2-",false,"origin",true]'
    assert Anchor.read(text) == Anchor(44, "track", "content", 14, 1, 2, 30, "r2-", False, "origin", True)
    assert Anchor.read(text).encoded() == text
    others = [None, "7", "[1]", text.replace("[1", "[2"), text.replace("44", '"44"'), text.replace("r2-", "../")]
    assert [Anchor.read(each) for each in others] == [None] * 6
