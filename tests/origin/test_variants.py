"""A packager with more than two variants, some of which go wrong."""

import re
from random import Random

import pytest

from tests.support.scripted import PATIENCE, Origin, Packager, segment
from tracer_service.media.manifests import originals


def served(origin, ordinal, letters="abcd"):
    """The packager's variant that each of the edge's folders holds."""
    files = [origin.out / letter / f"live{ordinal}.ts" for letter in letters]
    return "".join(re.search(r"<\d+(\w)>", each.read_text("latin-1"))[1] for each in files if each.exists())


@pytest.fixture
def origin(tmp_path):
    (packager := Packager(tmp_path / "in")).reach(4, "abcd")
    (origin := Origin(packager, tmp_path / "out", variants="abcd")).look()
    return origin


def test_every_variant_is_published_listed_for_the_watcher_and_removed(tmp_path):
    (packager := Packager(tmp_path / "in")).reach(4, "abcdefgh")
    origin = Origin(packager, tmp_path / "out", variants="abcdefgh", keep_seconds=0)
    for count in range(4, 40):
        packager.reach(count, "abcdefgh")
        origin.look()
    assert (served(origin, 38, "abcdefgh"), served(origin, 0, "abcdefgh"), origin.warnings) == ("abcdefgh", "", [])
    assert originals.read((origin.out / originals.FILE).read_bytes()).variants == 8


@pytest.mark.parametrize(("left", "standing_in"), [("abd", "abad"), ("bcd", "bbcd"), ("cd", "cccd"), ("c", "c")])
def test_another_variant_stands_in_for_a_lost_one_until_it_is_back(origin, left, standing_in):
    origin.packager.reach(5, left)
    origin.look()
    assert served(origin, 4) == ""
    origin.wait(PATIENCE + 1)
    head, lost = origin.heads[-1], min(set("abcd") - set(left)).upper()
    assert (served(origin, 4), head.segment) == (standing_in, 4)
    assert f"variant {lost} is missing" in (head.lacking if len(left) > 1 else head.unmarked)
    assert bool(head.unmarked) != bool(head.lacking) and len(origin.warnings) == 1
    origin.packager.reach(6, "abcd")
    origin.look()
    assert (served(origin, 5), origin.heads[-1].lacking, origin.heads[-1].unmarked) == ("abcd", None, None)


@pytest.mark.parametrize("seed", range(12))
def test_variants_that_show_another_moment_are_never_served(origin, seed):
    random = Random(seed)
    wrong = random.sample("abcd", random.randint(1, 2))
    origin.packager.reach(5, "abcd")
    for moment, variant in enumerate(wrong, 50):
        origin.packager.write("live4.ts", segment(moment, variant), variant)
    origin.wait(PATIENCE + 1)
    first = min(set("abcd") - set(wrong))
    assert served(origin, 4) == "".join(first if each in wrong else each for each in "abcd")
    assert "do not line up" in origin.heads[-1].lacking
