"""A spare packager takes over with the next moment, so that every number keeps its moment."""

import re
from random import Random

import pytest

from tests.support.scripted import Origin, Packager, marked, segment
from tracer_service.media import source_time
from tracer_service.origin.folders import Folder

WINDOW = 12


class Chain:
    """Two packagers of one feed. Each counts its segments from the moment at which it started."""

    def __init__(self, folder, spare_started=-20, content=None):
        self.packagers = {name: Packager(folder / name) for name in ("primary", "spare")}
        self.started, self.content, self.moment = {"primary": 0, "spare": spare_started}, content, 0
        self.spare = [Folder(folder / "spare" / each) for each in "ab"]
        self.origin = Origin(self.packagers["primary"], folder / "out", spare=self.spare)

    def list(self, name, variants="ab", late=0, **options):
        packager, count = self.packagers[name], self.moment - late - self.started[name]
        for ordinal in range(max(count - WINDOW, 0), count):
            moment = ordinal + self.started[name]
            packager.write(f"live{ordinal}.ts", lambda each, at=moment: self.content(at, each, name), variants)
            packager.add(ordinal, variants, moment + 100, "sound", picture=False)
        for track in ("live", "sound") if count > 0 else ():
            packager.list(count, variants, WINDOW, track, **options)

    def play(self, seconds, primary="ab", spare="ab", late=0, origins=()):
        for _ in range(seconds):
            self.moment += 1
            self.list("primary", primary)
            self.list("spare", spare, late)
            for origin in origins or [self.origin]:
                origin.wait(1)

    def assert_every_number_has_its_moment(self):
        listed = self.origin.listed()
        assert listed == marked(range(listed[0][0], listed[-1][0] + 1)) and listed[-1][0] >= self.moment - 4


def same_timestamps(moment, variant, _):
    return segment(moment % 10_000, variant)


@pytest.fixture
def chain(tmp_path):
    return Chain(tmp_path, content=same_timestamps)


@pytest.mark.parametrize("seed", range(6))
def test_whichever_is_on_air_dies_and_the_other_goes_on_with_the_next_moment(tmp_path, seed):
    random = Random(seed)
    chain, late = Chain(tmp_path, random.randint(-30, 2), same_timestamps), random.randint(0, 2)
    chain.play(random.randint(6, 15), late=late)
    for dead, other in (("primary", "spare"), ("spare", "primary")):
        # One variant or both, and the origin may restart at any time.
        chain.play(random.randint(6, 9), late=late, **{dead: random.choice(["", "a", "b"])})
        chain.assert_every_number_has_its_moment()
        assert chain.origin.follower.state.on_spare == (other == "spare")
        chain.origin.start(spare=chain.spare)
        chain.started[dead] = chain.moment
        chain.play(random.randint(5, 9), late=late)
        chain.assert_every_number_has_its_moment()
    changes = [each for each in chain.origin.warnings if "on air" in each]
    assert len(changes) == 2 and not any("repeated" in each for each in changes)


def test_the_sound_goes_on_with_the_picture(chain):
    chain.play(5)
    chain.play(5, primary="")
    names = re.findall(r"^[^#].*", chain.origin.text("sound.m3u8"), re.MULTILINE)
    moments = [int(re.search(rb"<(\d+)", (chain.origin.out / "a" / each).read_bytes())[1]) for each in names]
    assert moments == list(range(100, 110))


def test_one_packagers_end_is_not_the_streams_end(chain):
    chain.play(5)
    chain.list("primary", ended=True)
    for _ in range(4):
        chain.play(1, primary="")
        assert "ENDLIST" not in chain.origin.text()
    chain.assert_every_number_has_its_moment()
    chain.list("spare", ended=True)
    chain.origin.wait(5)
    assert "ENDLIST" in chain.origin.text()


def test_a_pause_of_the_feed_changes_nothing_and_a_dead_spare_is_reported(chain):
    chain.play(5)
    chain.origin.wait(10)
    chain.moment += 1
    chain.list("spare")
    chain.origin.look(0.1)
    chain.list("primary")
    chain.origin.look(0.1)
    chain.play(3)
    assert (chain.origin.warnings, chain.origin.follower.failover.is_ready) == ([], True)
    chain.play(16, spare="a")
    [warning] = chain.origin.warnings
    assert "the spare could not take over" in warning and not chain.origin.follower.failover.is_ready


def test_the_spare_starts_a_match_whose_primary_never_came(tmp_path):
    chain = Chain(tmp_path, 0, same_timestamps)
    chain.play(6, primary="")
    chain.assert_every_number_has_its_moment()


@pytest.mark.parametrize("is_labelled", [True, False])
def test_packagers_whose_timestamps_differ_are_lined_up_by_labels_or_else_by_the_clock(tmp_path, is_labelled):
    def content(moment, variant, name):
        own = segment(moment % 10_000 + 500 * (name == "spare"), variant)
        label = source_time.message(moment) if is_labelled else b""
        return own.replace(b"." * 60, f"[{moment}]".encode().ljust(20) + label.ljust(40), 1)

    chain = Chain(tmp_path, content=content)
    chain.play(5, late=2 * is_labelled)
    chain.play(6, primary="", late=2 * is_labelled)
    names = re.findall(r"^[^#].*", chain.origin.text(), re.MULTILINE)
    moments = [int(re.search(rb"\[(\d+)\]", (chain.origin.out / "a" / each).read_bytes())[1]) for each in names]
    assert moments == list(range(11 - 2 * is_labelled))
    assert ("may be repeated or skipped" in chain.origin.warnings[0]) != is_labelled


def test_a_standby_that_starts_later_follows_the_packager_that_is_on_air(chain, tmp_path):
    chain.play(5)
    chain.play(5, primary="")
    chain.started["primary"] = chain.moment
    chain.play(3)
    standby, head = Origin(chain.packagers["primary"], tmp_path / "standby", spare=chain.spare), chain.origin.heads[-1]
    standby.follower.schedule.hear(head.segment, head.anchor)
    chain.play(WINDOW, origins=[chain.origin, standby])
    assert standby.text() == chain.origin.text()


@pytest.mark.slow
async def test_a_spare_that_could_not_work_is_refused_with_the_cause(live, tmp_path):
    await live.create(segment_seconds=1)
    a, b, c = (tmp_path / each for each in "abc")
    for spare, cause in (([c], "once for each of the 2 variants"), ([c, a], "another packager's")):
        result = live.cli("origin", live.event, a, b, "--out", tmp_path / "out", *(f"--spare={each}" for each in spare))
        assert (result.returncode, cause in result.stderr) == (1, True), result.stderr


def test_the_label_keeps_its_format():
    assert source_time.message(2) == b"\x05\x19tracer.source.v100002bf20\x80"
    assert source_time.labelled(b"moof" + source_time.message(2)) == 2
