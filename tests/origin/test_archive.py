"""The archive keeps one rendition for the whole match, and no restart deletes video unless it is asked to."""

import errno
import json
from pathlib import Path

import pytest

from tests.support.scripted import segment
from tracer_service.media.manifests import archive as archive_format
from tracer_service.origin import archive, output, storage
from tracer_service.watcher.origin import Origin

FIXTURES = Path(__file__).parents[1] / "fixtures"
PAGE = 5


@pytest.fixture(autouse=True)
def short_pages(monkeypatch):
    monkeypatch.setattr(archive, "_PAGE_SECONDS", PAGE)


def archived(origin, created="now"):
    """Each archived segment's number and rendition, as a watcher finds them. Their files must be the packager's."""
    found = {}
    for rendition, segments in Origin(str(origin.out.parent), origin.out.name).archived(created).items():
        for each in segments:
            file = origin.out / each.path
            assert all((file.parent / one / file.name).read_bytes() == segment(each.number, one) for one in "ab")
            found[each.number] = rendition.removesuffix(".m3u8#")
    return dict(sorted(found.items()))


def test_it_keeps_its_hours_through_restarts_until_it_is_asked_for_fewer(origin, play):
    origin.start(keep_seconds=0, archive_hours=20 / 3600)
    for count in range(1, 43):
        play(count)
        assert set(archived(origin)) >= set(range(max(count - 20, 0), count)) and len(archived(origin)) <= 20 + 2 * PAGE
        if count % 7 == 0:
            # A crash in the middle of a line.
            for listing in origin.out.glob(".archive/*/segments.jsonl"):
                listing.write_bytes(listing.read_bytes() + b'\n["live.m3u8#",9')
            origin.start()
    assert origin.warnings == [] and not (origin.out / "a/live30.ts").exists()
    origin.start(archive_hours=6 / 3600)
    assert list(archived(origin)) == list(range(35, 42))
    origin.start(archive_hours=0)
    play(43)
    assert [each.name for each in (origin.out / ".archive").iterdir()] == ["index.json"]


def test_a_jump_in_the_numbers_does_not_shorten_it(origin, play):
    origin.start(archive_hours=30 / 3600)
    play(*range(1, 12))
    origin.start(first_segment=900)
    play(*range(1, 14), life=1)
    assert origin.follower.head.segment > 900 and origin.follower.archive.seconds == 24


def test_it_takes_the_smallest_rendition_that_reads_well_and_the_next_if_that_stops(origin, packager):
    sizes = {"tiny": "320x180", "large": "1280x720", "small": "640x360"}
    streams = [f"#EXT-X-STREAM-INF:BANDWIDTH=1,RESOLUTION={size}\n{name}.m3u8\n" for name, size in sizes.items()]
    packager.write("master.m3u8", "".join(["#EXTM3U\n", *streams]))
    origin.start(archive_hours=1)
    for count in range(1, 16):
        for name in sizes:
            # The small rendition is a segment behind the others, and then stops.
            if (listed := min(count - 1, 6) if name == "small" and count > 1 else count) > 0:
                packager.reach(listed, track=name)
        origin.look()
    assert archived(origin) == {number: "small" if number < 6 else "large" for number in range(15)}


def test_it_is_shortened_before_a_full_disk_stops_the_stream(origin, play, monkeypatch):
    origin.start(keep_seconds=0, archive_hours=1)
    play(*range(1, 19))
    write = output._created

    def on_a_full_disk(path):
        if (origin.out / ".archive/0").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path)

    monkeypatch.setattr(output, "_created", on_a_full_disk)
    play(19, 20, 21, 22)
    assert (list(archived(origin)), origin.heads[-1].segment) == (list(range(PAGE, 22)), 21)
    assert any("the disk is full, so the archive is shortened" in each for each in origin.warnings)


def test_it_is_not_read_for_another_event_of_the_same_name(origin, play):
    origin.start(archive_hours=1)
    play(3)
    assert (len(archived(origin)), archived(origin, "later")) == (3, {})
    origin.start(created="later")
    assert not (origin.out / ".archive/0").exists()


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_a_restart_without_keep_seconds_keeps_as_much_as_before(origin, packager, is_upgraded, caplog):
    origin.start(keep_seconds=1000)
    for count in range(10, 401, 10):
        packager.reach(count, window=10)
        origin.look(10)
    if is_upgraded:
        stored = json.loads((origin.out / storage.FILE).read_bytes())
        del stored["keep_seconds"], stored["on_spare"]
        (origin.out / storage.FILE).write_text(json.dumps(stored | {"version": 2}))
    for count, options, is_kept in ((401, {}, True), (402, {"keep_seconds": 100}, False)):
        origin.start(**options)
        packager.reach(count, window=10)
        origin.look()
        assert (origin.out / "a/live5.ts").exists() == is_kept
        assert ("--keep-seconds 100 deletes video" in caplog.text) != is_kept


def test_the_archive_keeps_its_format(origin, play):
    origin.start(archive_hours=3)
    play(2)
    for name in ("index.json", "0/segments.jsonl"):
        assert (origin.out / ".archive" / name).read_bytes() == (FIXTURES / f"archive-1-{Path(name).name}").read_bytes()
    with pytest.raises(ValueError, match="has version 2, but this tracer reads up to 1"):
        archive_format.read_index(b'{"version": 2}')
