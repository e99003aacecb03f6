"""`tracer edge --cdn`, with Varnish as the CDN."""

import asyncio
import hmac
import os
import re
import shutil
import time
from contextlib import ExitStack
from types import SimpleNamespace
from urllib.parse import urljoin

import cbor2
import httpx
import numpy as np
import pytest

from simulator.rig.edge import AdaptedEdge, Cdn, Edge
from tests.support.live import eventually
from tests.support.origins import A, B, OriginServer, add_segments, media_playlist, pace_info, segment_name, write
from tracer_service.protocol.tokens import TokenIssuer, Window

SEGMENTS = range(40)
KINDS = ["window", "session"]


@pytest.fixture(scope="module", params=["folder", "server", "folder, without the reply cache"])
def edge(request, service, tmp_path_factory):
    directory = tmp_path_factory.mktemp("cdn")
    root, cdn = directory / "live", Cdn(directory / "varnish")
    root.mkdir()
    with ExitStack() as stack:
        server = stack.enter_context(OriginServer(directory)) if request.param == "server" else None
        origin = f"{server.url}/live/" if server else root
        options = ["--cdn", f"{cdn.url}/", *["--no-reply-cache"] * ("without" in request.param)]
        running = stack.enter_context(Edge(directory / "edge", origin, service[0], *options))
        stack.enter_context(cdn.pulling_from(running))
        yield SimpleNamespace(url=running.url, log=running.log, root=root, server=server, cdn=cdn.url)


def publish(folder, segments=SEGMENTS, name=segment_name):
    add_segments(folder, segments, name)
    write(folder, {"live.m3u8": media_playlist(segments, name)})


def uris(reply):
    assert (reply.status_code, reply.headers["cache-control"]) == (200, "private, no-store")
    return [line for line in reply.text.splitlines() if not line.startswith("#")]


async def symbols_at(http, addresses):
    return [{A: 0, B: 1}[(await http.get(each, follow_redirects=True)).content] for each in addresses]


@pytest.mark.parametrize("kind", KINDS)
async def test_playlists_and_redirects_give_each_viewer_their_pattern_at_shared_addresses(viewer, edge, kind):
    name = "é {}.ts".format
    publish(viewer.folder / "hd", name=name)
    listed, patterns = {}, {}
    for user in ("alice", "bob"):
        await viewer.sign_in(user, kind=kind)
        reply = await viewer.get("hd/live.m3u8")
        listed[user], patterns[user] = uris(reply), await viewer.pattern(SEGMENTS, user)
        assert reply.headers["content-type"] == "application/vnd.apple.mpegurl"
        assert all(each.startswith(f"{edge.cdn}/_cdn/") for each in listed[user])
        assert await symbols_at(viewer.http, listed[user]) == patterns[user]
        assert [(await viewer.get(f"hd/{name(at)}")).headers["location"] for at in SEGMENTS] == listed[user]
    assert np.equal(*listed.values()).tolist() == np.equal(*patterns.values()).tolist()
    assert len({tuple(re.sub("[0-9a-f]{32}", "", each) for each in mine) for mine in listed.values()}) == 1


async def test_the_cdn_pulls_once_and_no_header_of_the_edge_tells_the_variants_apart(viewer, edge):
    publish(viewer.folder)
    listed, pattern = uris(await viewer.get("live.m3u8")), await viewer.pattern(SEGMENTS)
    a, b = (listed[pattern.index(bit)] for bit in (0, 1))
    for asked in ({}, {"Range": "bytes=0-9"}, {"If-Unmodified-Since": "Fri, 02 Jan 1970 00:00:00 GMT"}):
        one, other = [await viewer.http.get(each.replace(edge.cdn, edge.url), headers=asked) for each in (a, b)]
        assert dict(one.headers) | {"date": ""} == dict(other.headers) | {"date": ""}
        assert not {"etag", "last-modified"} & set(one.headers)
    first = await viewer.http.get(b)
    assert (first.headers["cache-control"], first.headers["access-control-allow-origin"]) == (
        "public, max-age=3600",
        "*",
    )
    shutil.rmtree(viewer.folder)
    again = await viewer.http.get(b, headers={"Range": "bytes=0-9"})
    assert (again.content, len(again.headers["x-varnish"].split())) == (B[:10], 2)


async def test_an_address_opens_nothing_else(live, viewer, edge):
    publish(viewer.folder)
    address = uris(await viewer.get("live.m3u8"))[3]
    tag = re.search("[0-9a-f]{32}", address)[0]
    altered = [
        address.replace(tag, tag[:-1] + "01"[tag[-1] == "0"]),
        address.replace("segment-3", "segment-4"),
        address.replace("segment-3", "segment-4").replace(".3/", ".4/"),
        address.replace("segment-3", "b/segment-3"),
        address.replace(".3/", ".u/"),
        address.replace(".3/", ".3.0-9/"),
    ]
    replies = [await viewer.http.get(each) for each in altered]
    assert {(each.status_code, each.headers["cache-control"]) for each in replies} == {(404, "private, no-store")}
    assert (await viewer.http.get(f"{edge.cdn}/{live.event}/segment-3.ts")).status_code == 401
    assert (await viewer.get(segment_name(40))).status_code == (await viewer.get("no.m3u8")).status_code == 404


async def test_an_address_does_not_open_a_later_segment_or_event_with_the_same_name(live, viewer, edge):
    publish(viewer.folder)
    listed = [each.replace(edge.cdn, edge.url) for each in uris(await viewer.get("live.m3u8"))]
    write(viewer.folder, {"WMPaceInfo/segment-3.ts": pace_info(1003)})
    # A remote origin's sidecars are cached for a minute.
    assert (await viewer.http.get(listed[3])).status_code == (200 if edge.server else 404)
    await live.api.delete_event(live.event)
    await live.create()
    await viewer.sign_in()
    assert await symbols_at(viewer.http, uris(await viewer.get("live.m3u8"))[4:]) == await viewer.pattern(SEGMENTS[4:])

    async def refused():
        return (await viewer.http.get(listed[4])).status_code == 404

    await eventually(refused)


async def test_a_revoked_viewer_gets_no_more_addresses(live, viewer):
    publish(viewer.folder)
    assert uris(await viewer.get("live.m3u8"))
    await live.api.disconnect(live.event, "alice")

    async def refused():
        return {(await viewer.get(file)).status_code for file in ("live.m3u8", segment_name(0))} == {403}

    await eventually(refused)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
async def test_a_long_playlist_slides_and_keeps_its_addresses(viewer, kind):
    await viewer.sign_in(kind=kind)
    publish(viewer.folder, range(300))

    async def listing(last):
        replies = await asyncio.gather(*(viewer.get("live.m3u8") for _ in range(4)))
        return all("/_cdn/" in uris(each)[-1] and uris(each)[-1].endswith(last) for each in replies) and uris(
            replies[0]
        )

    before = await eventually(lambda: listing("-299.ts"), 60)
    publish(viewer.folder, range(20, 320))
    after = await eventually(lambda: listing("-319.ts"), 60)
    assert before[20:] == after[:-20]
    assert await symbols_at(viewer.http, after[-60:]) == await viewer.pattern(range(260, 320))


async def test_a_playlist_beyond_the_tokens_window_has_no_addresses(viewer):
    publish(viewer.folder)
    await viewer.sign_in(start=8, count=32)
    assert uris(await viewer.get("live.m3u8")) == list(map(segment_name, SEGMENTS))
    assert [(await viewer.get(segment_name(at))).status_code for at in (7, 8)] == [401, 302]


async def test_sound_and_init_segments_go_to_the_cdn_and_keys_and_unknown_files_stay(viewer, edge):
    kept = ['#EXT-X-KEY:METHOD=AES-128,URI="video.key"', '#EXT-X-DATERANGE:ID="é"', "https://ads.example/1.ts"]
    kept += ["stray.ts", "../../other/1.aac", '#EXT-X-PRELOAD-HINT:TYPE=PART,URI="2.aac"']
    moved = ['#EXT-X-MAP:URI="../init.mp4"', '#EXT-X-PART:DURATION=1,URI="0.aac",INDEPENDENT=YES', "1.aac?v=2"]
    files = {name: name.encode() for name in ("init.mp4", "en/0.aac", "en/1.aac", "en/video.key", "en/stray.ts")}
    write(viewer.folder, files | {"en/live.m3u8": "\r\n".join(["#EXTM3U", *moved, *kept]).encode()})
    text = (await viewer.get("en/live.m3u8")).text
    assert text.splitlines()[4:] == kept and '",INDEPENDENT=YES\n' in text
    replies = [await viewer.http.get(each) for each in re.findall(rf'{edge.cdn}[^"\n]+', text)]
    assert [each.text for each in replies] == ["init.mp4", "en/0.aac", "en/1.aac"]
    assert {each.headers["cache-control"] for each in replies} == {"public, max-age=60"}
    assert [(await viewer.get(f"en/{name}")).status_code for name in ("video.key", "1.aac")] == [200, 302]


async def test_each_byte_range_is_a_file_of_its_own_at_the_cdn(viewer):
    entries = [{4: 0, 6: -1}, *({4: 10 + 188 * at, 6: at} for at in SEGMENTS)]
    sidecar = cbor2.dumps({1: 1, 3: 10 + 188 * 40, 2: entries})
    write(viewer.folder, {"a/all.mp4": b"0123456789" + A * 40, "b/all.mp4": b"0123456789" + B * 40})
    lines = ["#EXTM3U", '#EXT-X-MAP:BYTERANGE="10@0",URI="all.mp4"']
    lines += [f"#EXTINF:2,\n#EXT-X-BYTERANGE:188{'' if at else '@10'}\nall.mp4" for at in range(41)]
    write(viewer.folder, {"WMPaceInfo/all.mp4": sidecar, "live.m3u8": "\n".join(lines).encode()})
    reply, pattern = await viewer.get("live.m3u8"), await viewer.pattern(SEGMENTS)
    assert await symbols_at(viewer.http, uris(reply)[:40]) == pattern
    assert (await viewer.http.get(re.search('MAP:URI="(.*)"', reply.text)[1])).text == "0123456789"
    # The sidecar does not reach the last range yet.
    assert reply.text.count("BYTERANGE") == 1 and reply.text.endswith("#EXT-X-BYTERANGE:188@7530\nall.mp4\n")
    direct = await viewer.get("all.mp4", headers={"Range": "bytes=10-197"})
    assert (direct.status_code, direct.content) == (206, (A, B)[pattern[0]])


async def test_a_token_in_the_query_reaches_the_key_and_never_the_cdn(live, viewer):
    add_segments(viewer.folder, SEGMENTS)
    playlist = media_playlist(SEGMENTS) + b'#EXT-X-KEY:METHOD=AES-128,URI="video.key"\n'
    write(viewer.folder, {"live.m3u8": playlist, "video.key": b"key"})
    reply = await viewer.http.get(f"/{live.event}/live.m3u8?wmt={viewer.token}")
    assert reply.text.count(viewer.token) == 1
    assert (await viewer.http.get(urljoin(str(reply.url), re.search('URI="(.*)"', reply.text)[1]))).text == "key"
    assert await symbols_at(viewer.http, uris(reply)) == await viewer.pattern(SEGMENTS)


async def test_edges_agree_share_viewers_among_cdns_and_keep_addresses_through_a_rotation(live, tmp_path):
    await live.create()
    publish(tmp_path / live.event)
    crowd, cdns = [f"user-{number}" for number in range(40)], ["https://one.example", "https://two.example/b"]
    await live.api.enrol(live.event, crowd)
    tokens = [each["token"] for each in await live.api.tokens(live.event, crowd)]
    new, now = TokenIssuer("2", 245, b"p" * 32, b"m" * 32, None), int(time.time())
    created = (await live.http.get(live.path("/revocations"))).json()["event_created"]
    pattern = await live.api.pattern(live.event, crowd[0], 0, 64)
    rotated = new.issue(
        live.event, "0" * 32, new.window(Window(0, 64), np.array(pattern)), now, now + 600, None, created
    )
    with (
        AdaptedEdge(tmp_path / "old", tmp_path, live.replica, cdns=cdns) as old,
        AdaptedEdge(tmp_path / "both", tmp_path, live.replica, [new], cdns=cdns) as both,
    ):
        async with httpx.AsyncClient() as http:

            async def listed(edge, token):
                return uris(await http.get(f"{edge.url}/{token}/{live.event}/live.m3u8"))

            def at(edge, addresses):
                return [re.sub("https://[^/]+", edge.url, each) for each in addresses]

            playlists = [await listed(old, token) for token in tokens]
            assert playlists == [await listed(both, token) for token in tokens]
            assert {each[0].partition("/_cdn/")[0] for each in playlists} == set(cdns)
            assert {(await http.get(at(both, each)[0])).status_code for each in playlists} == {200}
            later = await listed(both, rotated)
            for addresses in (playlists[0], later):
                assert await symbols_at(http, at(both, addresses)) == pattern[:40]
            assert (await http.get(at(old, later)[0])).status_code == 404

    # Version 1 of the address, which edges of different releases must agree on.
    resource = f"/{created}.0/{live.event}/segment-0.ts"
    tag = hmac.digest(f"CDN address 1 {'70' * 32}".encode(), f"{pattern[0]}{resource}".encode(), "sha256").hex()[:32]
    assert later[0] == f"https://one.example/_cdn/1/{tag}{resource}"


async def test_an_unused_template_is_removed_and_a_damaged_one_is_made_again(viewer, edge):
    templates = edge.log.with_name("playlists")
    write(templates, {"unused/lock/free_0_0": b"", "unused/template": b""})
    os.utime(templates / "unused", (0, 0))
    publish(viewer.folder)
    listed = uris(await viewer.get("live.m3u8"))
    assert "/_cdn/" in listed[0] and not (templates / "unused").exists()
    [stored] = templates.glob(f"*{viewer.live.event}*/template")
    stored.write_bytes(stored.read_bytes()[:-50])
    assert uris(await viewer.get("live.m3u8")) == listed


async def test_without_room_for_templates_viewers_are_redirected_and_the_log_says_so(live, tmp_path):
    await live.create()
    publish(tmp_path / live.event)
    write(tmp_path, {"edge/playlists": b"a file, where the folder should be"})
    token = (await live.api.token(live.event, "alice"))["token"]
    with AdaptedEdge(tmp_path / "edge", tmp_path, live.replica, cdns=["https://one.example"]) as edge:
        link = f"{edge.url}/{token}/{live.event}"
        assert httpx.get(f"{link}/{uris(httpx.get(f'{link}/live.m3u8'))[0]}").status_code == 302
        await eventually(lambda: asyncio.sleep(0, "served without CDN addresses" in edge.log.read_text()))
