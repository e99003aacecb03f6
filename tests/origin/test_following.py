"""What the origin does as a scripted packager goes on, stumbles and restarts."""

import errno
import os
from pathlib import Path

import pytest

from tests.support.scripted import encrypted, marked, playlist, segment
from tracer_service.media.manifests import dash, originals

MASTER = """#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="en",NAME="English",URI="sound.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=1,AUDIO="en"
live.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=2,AUDIO="en"
odd.m3u8
"""


def test_a_segment_is_named_only_once_both_variants_have_it(origin, play):
    play(2)
    play(3, variants="a")
    assert origin.listed() == marked(range(2))
    play(3, variants="b")
    assert (origin.listed(), origin.heads[-1].segment, origin.warnings) == (marked(range(3)), 2, [])


@pytest.mark.parametrize(("left", "lost"), ["aB", "bA"])
def test_the_stream_goes_on_unmarked_while_a_variant_is_lost(origin, play, left, lost):
    play(1)
    play(3, variants=left)
    origin.wait()
    assert (origin.heads[-1].segment, origin.heads[-1].unmarked) == (2, f"live.m3u8: variant {lost} is missing")
    play(4)
    assert origin.listed() == [(0, 0), (1, 1, "unmarked"), (2, 2, "unmarked"), (3, 3)]
    assert origin.heads[-1].unmarked is None
    assert origin.said[1:] == [
        f"warning: live.m3u8, from segment 1: unmarked, and so untraceable: variant {lost} is missing",
        "live.m3u8 is marked again from segment 3.",
    ]


def test_an_unmarked_segment_is_reported_even_if_a_marked_one_follows_at_once(packager, origin, play):
    play(1)
    packager.reach(3)
    packager.write("live1.ts", segment(1, "a"))
    origin.look()
    assert "they are identical" in origin.heads[-1].unmarked


def test_the_window_slides_expired_files_go_and_the_end_is_passed_on(origin, play):
    origin.start(keep_seconds=0)
    play(*range(1, 20))
    assert not origin.heads[-1].ended
    play(20, ended=True)
    assert (origin.listed(), origin.text().endswith("ENDLIST\n")) == (marked(range(16, 20)), True)
    assert origin.heads[-1].ended
    for part in ("a", "b", "WMPaceInfo"):
        assert {each.name for each in (origin.out / part).iterdir()} == {f"live{at}.ts" for at in range(12, 20)}


def test_video_stays_for_the_watcher_past_the_window_and_through_a_restart(origin, play):
    for count in range(1, 26):
        if count in (1, 15):
            origin.start(keep_seconds=16)
        play(count)
    [kept] = originals.read((origin.out / originals.FILE).read_bytes()).renditions.values()
    assert [(each.number, each.path) for each in kept] == [(at, f"live{at}.ts") for at in range(9, 25)]
    assert len(origin.listed()) == 4
    for part in ("a", "b"):
        assert {each.name for each in (origin.out / part).iterdir()} == {each.path for each in kept}


@pytest.mark.parametrize("count", [5, 12])
def test_a_restarted_origin_keeps_each_moments_number(origin, play, count):
    play(3)
    origin.start()
    play(count)
    assert origin.listed() == marked(range(count - 4, count))


@pytest.mark.parametrize("origin_was_away", [False, True])
@pytest.mark.parametrize("count", [1, 4])
def test_a_restarted_packager_gets_new_numbers_and_new_names(origin, play, count, origin_was_away):
    play(3, window=9)
    if origin_was_away:
        origin.start()
    play(count, life=1, window=9)
    origin.wait(1)
    assert origin.listed() == marked(range(3)) + marked(range(3, 3 + count), 1000)
    assert "live2.ts\n#EXT-X-DISCONTINUITY\n#EXTINF:1.000000,\nr2-live0.ts" in origin.text()


def test_a_packager_that_plays_the_same_file_again_has_restarted_too(origin, play):
    play(*range(1, 9), *range(1, 4))
    assert origin.listed() == [(7, 7), *marked(range(8, 11), 0)]


def test_a_variant_that_restarts_alone_is_never_paired_with_the_other(origin, play, packager):
    play(3, window=30)
    for count in range(1, 10):
        packager.reach(count, "b", life=1, window=30)
        play(3 + count, variants="a", window=30)
    origin.wait()
    assert origin.listed() == marked(range(3)) + [(at, at, "unmarked") for at in range(3, 12)]
    assert any("B live.m3u8: it restarted alone" in line for line in origin.warnings)
    # Once A has stopped, B goes on without repeating the moments that A has shown.
    play(*range(10, 15), variants="b", life=1, window=30)
    assert origin.listed()[12] == (12, 1009, "unmarked")


@pytest.mark.parametrize("stale", ["hangs through a restart", "appears late"])
def test_a_variant_of_another_run_is_never_taken_up(origin, play, packager, stale):
    origin.start(keep_seconds=0)
    if stale == "appears late":
        play(*range(1, 6), variants="a", life=1)
    play(25, variants="b" if stale == "appears late" else "ab")
    play(*range(6 if stale == "appears late" else 1, 21), variants="a", life=1)
    origin.wait()
    assert [each[1] for each in origin.listed()] == [1016, 1017, 1018, 1019]


@pytest.mark.parametrize("length", [1000, 188 * 4, 188 * 9], ids=["in a packet", "after a frame", "in the last frame"])
def test_a_segment_that_is_listed_before_its_copy_ends_is_waited_for(packager, origin, play, length):
    play(1, 2)
    packager.reach(3)
    packager.write("live2.ts", segment(2, "b")[:length], "b")
    for _ in range(6):
        origin.look(0.05)
    play(3, 4, 5)
    assert (origin.listed(), origin.warnings) == (marked(range(1, 5)), [])


@pytest.mark.parametrize("seconds", [0.2, 10])
@pytest.mark.parametrize("kept", [0, 30, 76, 90, 400])
def test_playlists_that_are_seen_cut_short_change_nothing(packager, origin, play, kept, seconds):
    play(20, 21, 22, window=20)
    packager.list(23, window=20, edit=lambda text: text[:kept])
    origin.look(0.05)
    origin.look(seconds)
    play(23, 24, window=20)
    assert (origin.listed(), origin.said[1:] if seconds < 1 else []) == (marked(range(4, 24)), [])


@pytest.mark.parametrize("fault", ["missing", "gap tag", "error page", "outside"])
def test_a_bad_segment_costs_that_one_segment(packager, origin, play, fault):
    play(6, 7, window=6)
    changes = {"gap tag": "#EXT-X-GAP\nlive7.ts", "missing": "nothing.ts", "outside": "../b/live7.ts"}
    changes["error page"] = "page.ts"
    packager.write("page.ts", "404 Not Found")
    play(*range(8, 13), window=6, edit=lambda text: text.replace("live7.ts", changes[fault]))
    assert origin.listed() == [(6, 6), (7, "gap"), *marked(range(8, 12))]
    assert ["is left out" in line for line in origin.warnings] == [True]


def test_a_longer_segment_does_not_change_the_target_duration(origin, play):
    play(*range(1, 10), edit=lambda text: text.replace("1.0,\nlive3", "1.6,\nlive3"))
    assert "#EXT-X-TARGETDURATION:1\n" in origin.text()


def test_a_longer_part_does_not_change_the_part_target(packager, origin):
    for count, seconds in enumerate([0.5, 0.6, 0.5], 1):
        packager.reach(count + 1)
        part = f'#EXT-X-PART:DURATION={seconds},URI="live{count}.ts"\n'
        packager.list(count, header="#EXT-X-PART-INF:PART-TARGET=0.5", edit=lambda text, part=part: text + part)
        origin.look()
        assert "PART-TARGET=0.50000" in origin.text() and "#EXT-X-PART:DURATION=0.50000" in origin.text()


@pytest.mark.parametrize("place", ["#EXT-X-MEDIA-SEQUENCE", "#EXTINF", "end"])
def test_a_date_range_is_passed_on_for_as_long_as_the_packager_lists_it(origin, play, place):
    line = '#EXT-X-DATERANGE:ID="ad",START-DATE="2026-01-01T00:00:02Z",DURATION=30\n'
    play(2, header="#EXT-X-PROGRAM-DATE-TIME:2026-01-01T00:00:00Z")
    for count in range(3, 12):
        play(count, edit=lambda text: text + line if place == "end" else text.replace(place, line + place, 1))
        assert origin.text().count(line) == 1
    assert "#EXT-X-PROGRAM-DATE-TIME:2026-01-01T00:00:10.000+00:00\n#EXTINF:1.000000,\nlive10.ts" in origin.text()
    play(12)
    assert "DATERANGE" not in origin.text()


def test_tags_of_the_whole_playlist_are_passed_on(origin, play):
    tags = "#EXT-X-PLAYLIST-TYPE:EVENT\n#EXT-X-START:TIME-OFFSET=0\n#EXT-X-INDEPENDENT-SEGMENTS\n"
    play(2, 40, header=tags, window=99)
    assert (tags in origin.text(), origin.listed()) == (True, marked(range(40)))


def test_the_discontinuity_sequence_never_falls(origin, play):
    """ffmpeg's append_list drops a discontinuity without counting it."""
    tagged = "#EXT-X-DISCONTINUITY\n#EXTINF:1.0,\nlive"
    for count in range(1, 12):
        play(
            count,
            window=3,
            edit=lambda text: text.replace("#EXTINF:1.0,\nlive0.", f"{tagged}0.").replace(
                "#EXTINF:1.0,\nlive5", f"{tagged}5"
            ),
        )
    assert "#EXT-X-DISCONTINUITY-SEQUENCE:1\n" in origin.text()


def test_names_that_the_packager_uses_again_are_not_published_again(packager, origin):
    for count in range(1, 18):
        packager.write(f"live{(count - 1) % 5}.ts", lambda variant, count=count: segment(count - 1, variant))
        listed = range(max(count - 3, 0), count)
        packager.write("live.m3u8", playlist(listed[0], [f"live{at % 5}.ts" for at in listed]))
        if count == 9:
            origin.start()
        origin.look()
    assert (origin.listed(), len(origin.contents), origin.warnings) == (marked(range(14, 17)), 17, [])


def test_a_rendition_is_marked_from_its_first_segment_with_a_picture(packager, origin):
    for count in range(1, 5):
        packager.reach(count, track="other")
        packager.add(count - 1, picture=count > 1)
        packager.list(count)
        origin.look()
    assert (origin.listed(), origin.warnings) == ([(0, 0, "unmarked"), *marked(range(1, 4))], [])


@pytest.mark.parametrize("odd", ["empty", "not a playlist", "unknown media", "long segments", "far ahead"])
def test_an_odd_track_holds_up_nothing_and_joins_the_master_playlist_when_it_can(packager, origin, play, odd):
    packager.write("master.m3u8", MASTER)
    if odd == "long segments":
        packager.reach(3, track="odd", edit=lambda text: text.replace("1.0", "4.0"))
    elif odd == "far ahead":
        packager.reach(903, track="odd", ended=True)
    else:
        packager.write("x.ts", "something else")
        packager.write("odd.m3u8", {"empty": "#EXTM3U\n", "unknown media": playlist(0, ["x.ts"])}.get(odd, "hello\n"))
    play(1)
    assert origin.listed() == marked([0])
    play(*range(2, 9))
    assert origin.text("master.m3u8") == "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlive.m3u8\n"
    assert any("odd.m3u8" in line for line in origin.warnings) or odd == "empty"
    packager.reach(9, track="odd")
    packager.reach(9, track="sound", picture=False)
    play(9)
    assert (origin.text("master.m3u8"), origin.listed("odd.m3u8")) == (MASTER, marked(range(5, 9)))


def test_variants_that_cannot_be_marked_are_an_error_only_before_the_stream_begins(packager, origin):
    packager.reach(3)
    for at in range(3):
        packager.write(f"live{at}.ts", segment(at, "a"))
    with pytest.raises(ValueError, match="they are identical"):
        origin.wait(7)
    origin.start()
    packager.reach(3)
    origin.look()
    packager.reach(4, life=1, edit=lambda text: text.replace("1.0", "1.4"))
    origin.wait(8)
    assert origin.listed()[3:] == marked(range(3, 7), 1000), origin.said
    assert "has segments of 1.4 s, but the event's last 1 s" in origin.warnings[0]


@pytest.mark.parametrize("address", ["", "https://keys.example/"])
@pytest.mark.parametrize("late", [2, 99])
def test_a_rotated_key_is_waited_for(packager, origin, address, late):
    """The key's line stands after the EXTINF, as some packagers write it."""
    entries = []
    for at in range(8):
        key = bytes([at == 2]) * 16
        packager.write(f"live{at}.ts", lambda variant, at=at, key=key: encrypted(segment(at, variant), key))
        entries.append(f'#EXTINF:1.0,\n#EXT-X-KEY:METHOD=AES-128,URI="{address}{key[0]}.key",IV=0x00\nlive{at}.ts')
        packager.write("live.m3u8", playlist(0, entries))
        if at in (0, 2 + late):
            packager.write(f"{int(at > 0)}.key", bytes([at > 0]) * 16)
        origin.look()
    is_marked = [(origin.out / f"b/live{at}.ts").exists() for at in range(8)]
    assert is_marked == [at != 2 or late == 2 for at in range(8)]
    assert ("GAP" in origin.text(), len(origin.warnings)) == (late > 2 and not address, late > 2)
    assert (origin.out / "b/live3.ts").read_bytes() == encrypted(segment(3, "b"), bytes(16))


@pytest.mark.parametrize("template", ["$Time$", "$Number$"])
def test_a_start_time_that_moves_with_the_window_is_not_a_restart(packager, origin, template):
    for count in range(1, 9):
        first = max(count - 3, 0)
        packager.add(count - 1)
        packager.write(
            "live.mpd",
            '<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="dynamic" '
            f'availabilityStartTime="2026-01-01T00:00:0{first}Z">'
            f'<Period><AdaptationSet><Representation id="v"><SegmentTemplate media="live{template}.ts" '
            f'startNumber="{first}"><SegmentTimeline><S t="{first}" d="1" r="{count - first - 1}"/></SegmentTimeline>'
            "</SegmentTemplate></Representation></AdaptationSet></Period></MPD>",
        )
        origin.look()
    [listing] = dash.read(root := dash.parse((origin.out / "live.mpd").read_bytes()))
    assert (listing.first_segment, [each.address.uri for each in listing.pieces]) == (
        5,
        [f"live{at}.ts" for at in (5, 6, 7)],
    )
    assert root.get("availabilityStartTime") == "2026-01-01T00:00:00.000Z"
    assert (len(list((origin.out / "b").iterdir())), len(origin.said)) == (8, 1)


@pytest.mark.parametrize("failing", [".draft", ".origin-1.jsonl"])
def test_a_full_disk_stalls_the_stream_until_there_is_room(origin, play, monkeypatch, failing):
    play(*range(1, 13))
    real = Path.open
    with monkeypatch.context() as patch:
        # Every write to /dev/full fails as on a full disk.
        patch.setattr(
            Path, "open", lambda path, *a, **k: real(Path("/dev/full") if path.name == failing else path, *a, **k)
        )
        play(13, 14)
    assert origin.heads[-1].segment == 11
    assert origin.warnings[0].startswith(f"the stream is stalled: cannot write {origin.out}/")
    if failing == ".draft":
        assert os.strerror(errno.ENOSPC) in origin.warnings[0] and not (origin.out / "a/live0.ts").exists()
    play(15)
    assert (origin.listed(), origin.said[-1]) == (marked(range(11, 15)), "The stream is being published again.")
    origin.start()
    play(16)
    assert origin.listed() == marked(range(12, 16))


@pytest.mark.parametrize("variants", ["ab", "a"])
def test_pace_info_inside_a_segment_is_blanked(packager, origin, variants):
    uuid = bytes.fromhex("bec4f824170d47cfa826ce008083e355")
    packager.write("live0.ts", lambda variant: segment(0, variant).replace(b"." * 21, uuid + b"\1\1\x80\1\x80", 1))
    packager.list(1, variants)
    origin.wait(4)
    assert all(uuid + b"\xff" * 5 in (origin.out / each / "live0.ts").read_bytes() for each in variants)
