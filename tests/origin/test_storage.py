"""The origin's state opens after a restart, a crash and an upgrade."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest

from tests.support.scripted import marked, segment
from tracer_service.media.manifests import originals
from tracer_service.origin import storage

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_version_opens_in_the_middle_of_a_match(packager, origin, version):
    """Each fixture has three segments of a first run, and two of a second."""
    origin.out.mkdir()
    stored = (FIXTURES / f"origin-{version}.json").read_text()
    if version == 1:
        # Its digests are of files that the scripted packager does not make.
        stored = json.loads(stored.replace("0.5", "1.0"))
        for variant, seen in stored["tracks"]["live.m3u8#"]["seen"].items():
            seen["digest"] = hashlib.sha256(segment(1001, variant.lower())).hexdigest()[:32]
        stored = json.dumps(stored)
    else:
        shutil.copy(FIXTURES / f"origin-{version}-page.jsonl", origin.out / ".origin-1.jsonl")
    (origin.out / ".origin.json").write_text(stored)
    for count in (3, 4):
        origin.start()
        packager.reach(count, life=1, window=9)
        origin.follower.look()
    names = ["live0.ts", "live1.ts", "live2.ts", "r2-live0.ts", "r2-live1.ts", "r2-live2.ts", "r2-live3.ts"]
    assert [line for line in origin.text().split() if line.endswith(".ts")] == names
    assert (origin.follower.head.segment, origin.follower.head.unmarked, origin.said) == (6, None, [])


def test_a_packager_that_restarted_during_the_upgrade_is_noticed(packager, origin):
    origin.out.mkdir()
    (origin.out / ".origin.json").write_text((FIXTURES / "origin-1.json").read_text().replace("0.5", "1.0"))
    origin.start()
    packager.reach(2, life=2)
    for now in (0, 1):
        origin.follower.look(now)
    assert (origin.text().split()[-1], origin.follower.head.segment) == ("r3-live1.ts", 6)


@pytest.mark.parametrize(("text", "cause"), [('{"version": 4}', "has version 4"), ("{", "damaged"), ("[]", "damaged")])
def test_a_newer_or_damaged_state_is_refused(origin, text, cause):
    origin.out.mkdir()
    (origin.out / ".origin.json").write_text(text)
    with pytest.raises(ValueError, match=cause):
        origin.start()


def test_old_pages_are_removed_and_an_uncommitted_line_is_ignored(origin, play, monkeypatch):
    monkeypatch.setattr(storage, "_PAGE_BYTES", 1000)
    for count in range(1, 31):
        origin.start(keep_seconds=0)
        play(count)
        for page in (pages := list(origin.out.glob(".origin-*.jsonl"))):
            page.write_bytes(page.read_bytes() + b'["live.m3u8#",{"pa')
    assert (origin.listed(), len(pages) <= 3, origin.said[1:]) == (marked(range(26, 30)), True, [])


def test_with_its_folder_lost_it_goes_on_from_the_head_and_a_namesake_starts_again(packager, origin):
    origin.follower.schedule.hear(899_999_999, None)
    packager.reach(2)
    origin.follower.look()
    assert origin.listed() == marked([900_000_000, 900_000_001], 0)
    origin.start(created="later")
    packager.reach(1, life=1)
    origin.follower.look()
    assert (origin.listed(), [each.name for each in (origin.out / "b").iterdir()]) == ([(0, 1000)], ["r2-live0.ts"])


def test_the_list_of_originals_keeps_its_format(packager, origin):
    origin.start(seconds=0.5)
    packager.reach(2, edit=lambda text: text.replace("1.0", "0.5"))
    origin.look()
    pinned = (FIXTURES / "originals-1.json").read_bytes().strip()
    assert (origin.out / originals.FILE).read_bytes() == pinned == originals.read(pinned).encoded()
    with pytest.raises(ValueError, match="has version 3, but this tracer reads up to 2"):
        originals.read(pinned.replace(b'"version":1', b'"version":3'))
    with_more = (FIXTURES / "originals-2.json").read_bytes().strip()
    assert originals.read(with_more) == originals.read(pinned)._replace(variants=4)
    assert originals.read(with_more).encoded() == with_more
