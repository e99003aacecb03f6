"""What browsers and other people's packagers need of the edge."""

import re
import shutil
from urllib.parse import urljoin

import pytest

from tests.support.origins import A, B, add_segments, media_playlist, segment_name, write

SEGMENTS = range(40)
LAYOUTS = [("a/", "b/"), ("0/", "1/"), ("", "b/"), ("", "1/"), ("", "b.")]


@pytest.mark.slow
@pytest.mark.parametrize(("a", "b"), LAYOUTS)
async def test_each_layout_is_served_and_no_variant_can_be_asked_for_by_name(viewer, a, b):
    name = "audio_and_pictures_{}.ts".format
    add_segments(viewer.folder / "hd", SEGMENTS, name, a, b)
    assert await viewer.symbols(SEGMENTS, lambda at: f"hd/{name(at)}") == await viewer.pattern(SEGMENTS)
    assert {(await viewer.get(f"hd/{place}{name(3)}")).status_code for place in (a, b) if place} == {403}


async def test_renditions_may_be_in_folders_called_0_and_1(viewer):
    for rendition in "01":
        add_segments(viewer.folder / rendition, SEGMENTS)
        write(viewer.folder, {f"{rendition}/init.mp4": rendition.encode()})
    for rendition in "01":
        assert await viewer.symbols(SEGMENTS, f"{rendition}/segment-{{}}.ts".format) == await viewer.pattern(SEGMENTS)
        assert (await viewer.get(f"{rendition}/init.mp4")).text == rendition


async def test_a_missing_segment_is_404_and_a_lost_b_is_never_replaced_by_a(viewer):
    add_segments(viewer.folder, SEGMENTS)
    shutil.rmtree(viewer.folder / "b")
    assert await viewer.symbols(SEGMENTS) == [404 * bit for bit in await viewer.pattern(SEGMENTS)]
    assert (await viewer.get(segment_name(40))).status_code == (await viewer.get("no.m3u8")).status_code == 404


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ch1-video=3000000-{}.dash", "-x,y~z+{}.m4s", "Fragments(video={})", "é {}.ts"])
async def test_real_file_names(viewer, name):
    add_segments(viewer.folder / "QualityLevels(300000)", SEGMENTS, name.format)
    assert await viewer.symbols(SEGMENTS, f"QualityLevels(300000)/{name}".format) == await viewer.pattern(SEGMENTS)


async def test_unmarked_files_are_known_by_name_and_have_their_content_types(viewer, edge):
    types = {
        "init-stream0.m4s": "video/mp4",
        "video/init.mp4": "video/mp4",
        "audio/17.m4s": "video/mp4",
        "a/english-17.aac": "audio/aac",
        "17.m4a": "audio/mp4",
        "subtitles-17.vtt": "text/vtt",
        "live.m3u8.key": "application/octet-stream",
        "live.mpd": "application/dash+xml",
    }
    write(viewer.folder, {name: name.encode() for name in types})
    for name, kind in types.items():
        reply = await viewer.get(name.removeprefix("a/"))
        assert reply.text == name
        assert edge.server or reply.headers["content-type"] == kind
    videos = ["17.ts", "init-17.ts", "infinity-17.m4s", "ch-audio=64000-video=900000-17.ts", "monkey-17.m4s"]
    write(viewer.folder, dict.fromkeys(videos, A) | {".origin.json": b"{}"})
    assert [(await viewer.get(name)).status_code for name in videos] == [400] * 5
    assert (await viewer.get(".origin.json")).status_code == 403


async def test_the_token_may_be_in_the_path_the_query_or_a_header(live, viewer):
    add_segments(viewer.folder, SEGMENTS)
    token, file = viewer.token, f"{live.event}/{segment_name((await viewer.pattern(SEGMENTS)).index(1))}"
    ways = [
        (f"/wmt:{token}/{file}", {}),
        (f"/{file}?wmt={token}", {}),
        (f"/{file}?x=1&token={token}", {}),
        (f"/{file}", {"WM-Token": token}),
        (f"/{file}", {"Authorization": f"Bearer {token}"}),
    ]
    assert [(await viewer.http.get(url, headers=headers)).content for url, headers in ways] == [B] * 5
    assert {(await viewer.http.get(f"/{file}{query}")).status_code for query in ("", "?wmt=x")} == {401}


async def test_a_token_in_a_manifests_query_is_handed_on_to_its_own_addresses_alone(live, viewer):
    add_segments(viewer.folder / "hd", SEGMENTS)
    master = b'#EXTM3U\n#EXT-X-MEDIA:URI="https://ads.example/x.m3u8"\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhd/live.m3u8\n'
    mpd = b"""<MPD><Period><BaseURL>hd/</BaseURL><SegmentTemplate media="segment-$Number$.ts"/></Period>
        <Period><BaseURL>https://ads.example/</BaseURL><SegmentTemplate media="ad-$Number$.ts"/></Period></MPD>"""
    write(viewer.folder, {"master.m3u8": master, "hd/live.m3u8": media_playlist(SEGMENTS), "live.mpd": mpd})

    async def follow(reply):
        return await viewer.http.get(urljoin(str(reply.url), reply.text.split()[-1]))

    master, media, mpd, missing = [
        await viewer.http.get(f"/{live.event}/{file}?token={viewer.token}")
        for file in ("master.m3u8", "hd/live.m3u8", "live.mpd", "no.m3u8")
    ]
    template = re.search('media="(.*?)"', mpd.text)[1]
    last = [await follow(await follow(master)), await follow(media)]
    last.append(await viewer.http.get(f"/{live.event}/hd/{template.replace('$Number$', '39')}"))
    assert [each.content for each in last] == [(A, B)[(await viewer.pattern(SEGMENTS))[-1]]] * 3
    assert (master.text.count(viewer.token), mpd.text.count(viewer.token), missing.status_code) == (1, 1, 404)


async def test_a_page_on_another_origin_may_read_every_answer(live, viewer):
    add_segments(viewer.folder, [0])
    asking = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "range,wm-token"}
    preflight = await viewer.http.options(f"/{live.event}/live.m3u8", headers=asking)
    assert (preflight.status_code, preflight.headers["access-control-allow-headers"]) == (204, "range,wm-token")
    answers = [await viewer.get(file) for file in (segment_name(0), segment_name(1), "a/x.ts")]
    answers.append(await viewer.http.get("/nothing"))
    assert [each.status_code for each in answers] == [200, 404, 403, 401]
    assert [each.headers.get_list("access-control-allow-origin") for each in (preflight, *answers)] == [["*"]] * 5
    assert {each.headers["cache-control"] for each in answers} == {"private, no-store"}
