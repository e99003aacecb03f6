"""The reply cache must answer exactly as the edge does without it, and never admit a viewer whom the edge refuses."""

import asyncio
import time

import httpx
import numpy as np
import pytest

from simulator.rig.edge import AdaptedEdge
from tests.support.live import eventually
from tests.support.origins import OriginServer, add_segments, media_playlist, segment_name, write
from tracer_service.edge.addresses import Server
from tracer_service.edge.request_log import RequestLog
from tracer_service.protocol.tokens import TokenIssuer, Window

CDNS = ["https://one.example", "https://two.example/b"]
OTHER_KEYS = TokenIssuer("2", 245, b"p" * 32, b"m" * 32, None)
# They span the end of a window token's pattern, and the point where positions start again.
SEGMENTS = range(65_520, 65_560)
PLAYLIST, SEGMENT = "live.m3u8", segment_name(SEGMENTS[0])
FILES = [PLAYLIST, SEGMENT, segment_name(SEGMENTS[-1]), "master.m3u8", "live.mpd", "sound.m3u8", "é.aac"]
# `answer` returns only if it leaves the request to njs.
SHOW_MISSES = {
    "reply_cache.answer()": "reply_cache.answer(); ngx.var.missed = 'yes'",
    "etag off;": "etag off; js_var $missed; add_header Missed $missed always;",
}


def cached_edge(directory, origin, replica, changes=(), **settings):
    """With one CDN, all viewers with the same kind of token share their cached replies."""
    settings = {"cdns": CDNS[:1], "reply_cache": True} | settings
    return AdaptedEdge(directory, origin, replica, [OTHER_KEYS], SHOW_MISSES | dict(changes), 1, **settings)


@pytest.fixture(scope="module")
def origin(tmp_path_factory):
    return tmp_path_factory.mktemp("origin")


@pytest.fixture(scope="module")
def edge(service, origin, tmp_path_factory):
    with cached_edge(tmp_path_factory.mktemp("edge"), origin, service[0]) as edge:
        yield edge


class Viewers:
    def __init__(self, live, http, edge):
        self.live, self.http, self.edge = live, http, edge

    async def token(self, user="alice", kind="window"):
        window = {"start": SEGMENTS[0], "count": 64} if kind == "window" else {}
        return (await self.live.api.token(self.live.event, user, kind=kind, **window))["token"]

    def get(self, token, file=PLAYLIST, **options):
        return self.http.get(f"{self.edge.url}/{token}/{self.live.event}/{file}", **options)

    async def cached(self, token, file=PLAYLIST):
        """The first reply that comes from the cache."""

        async def hit():
            replies = [await self.get(token, file) for _ in range(3)]
            return next((each for each in replies if "missed" not in each.headers), None)

        return await eventually(hit, 10)

    async def status_beside(self, other, token, file=PLAYLIST, **options):
        """The status for `token`, just after the cache has served the same file to `other`."""
        await self.cached(other, file)
        return (await self.get(token, file, **options)).status_code


@pytest.fixture
async def viewers(live, origin, edge):
    await live.create()
    add_segments(origin / live.event, SEGMENTS)
    master = b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlive.m3u8\n"
    unmarked = {"master.m3u8": master, "live.mpd": b"<MPD/>", "sound.m3u8": "#EXTM3U\né.aac\n".encode(), "é.aac": b"0"}
    write(origin / live.event, unmarked | {PLAYLIST: media_playlist(SEGMENTS) + "#é\n".encode()})
    async with httpx.AsyncClient() as http:
        yield Viewers(live, http, edge)


def as_seen(reply):
    return reply.status_code, {**reply.headers, "date": "", "missed": ""}, reply.content


@pytest.mark.parametrize(("kind", "is_remote"), [("window", False), ("session", False), ("session", True)])
async def test_replies_are_the_same_as_without_the_cache(live, viewers, origin, tmp_path, kind, is_remote):
    # Enough for both CDNs, and for more than one AES block of rows.
    crowd = [f"user-{number}" for number in range(20)]
    await live.api.enrol(live.event, crowd)
    tokens = [await viewers.token(user, kind) for user in crowd]
    server = OriginServer(origin)
    source = Server.parse(server.url, "the origin") if is_remote else origin
    with (
        server,
        AdaptedEdge(tmp_path / "plain", source, live.replica, cdns=CDNS) as plain_edge,
        cached_edge(tmp_path / "cached", source, live.replica, cdns=CDNS) as viewers.edge,
    ):
        without_cache = Viewers(live, viewers.http, plain_edge)
        for file in FILES:
            expected = [as_seen(await without_cache.get(token, file)) for token in tokens]
            assert [as_seen(await viewers.cached(token, file)) for token in tokens] == expected, file
            assert {status for status, *_ in expected} <= {200, 302}
    assert "reply cache" not in viewers.edge.log.read_text()


async def test_a_busy_edge_shows_a_new_segment_within_a_second(live, viewers, origin):
    token, later = await viewers.token(), range(SEGMENTS[0], SEGMENTS[-1] + 2)
    await viewers.cached(token)
    add_segments(origin / live.event, later[-1:])
    write(origin / live.event, {PLAYLIST: media_playlist(later)})
    changed = time.monotonic()
    while (asked := time.monotonic()) and segment_name(later[-1]) not in (await viewers.get(token)).text:
        assert asked - changed < 1


@pytest.mark.parametrize("file", [PLAYLIST, SEGMENT, "live.mpd"])
async def test_a_disconnect_takes_effect_within_two_seconds_while_others_are_served(live, viewers, file):
    alice, mallory = await viewers.token(), await viewers.token("mallory")
    await viewers.cached(mallory, file)
    await live.api.disconnect(live.event, "mallory")
    disconnected = time.monotonic()
    while (asked := time.monotonic()) and await viewers.status_beside(alice, mallory, file) != 403:
        assert asked - disconnected < 2
    assert {await viewers.status_beside(alice, mallory, file) for _ in range(5)} == {403}


async def test_a_revocation_in_the_spare_folder_is_in_force(live, viewers, origin, tmp_path):
    spare = {"js_var $spare_directory": f"js_var $spare_directory {tmp_path}/memory; #"}
    with cached_edge(tmp_path / "edge", origin, live.replica, spare) as viewers.edge:
        alice, mallory = await viewers.token(), await viewers.token("mallory")
        await viewers.cached(mallory)
        account = (await live.api.token(live.event, "mallory"))["revocation_id"]
        # Without the service, the edge's next refresh cannot take the revocation back.
        with live.replica.paused():
            write(tmp_path / "memory" / live.event, {account[:3]: account.encode()})
            await asyncio.sleep(0.3)
            assert await viewers.status_beside(alice, mallory) == 403


@pytest.mark.slow
async def test_a_cached_token_is_refused_once_it_expires(live, viewers):
    now, grant = int(time.time()), OTHER_KEYS.window(Window(SEGMENTS[0], 64), np.ones(64, np.uint8))
    brief, lasting = (OTHER_KEYS.issue(live.event, "0" * 32, grant, now, now + seconds) for seconds in (6, 600))
    await viewers.cached(brief)
    await asyncio.sleep(now + 6.05 - time.time())
    assert await viewers.status_beside(lasting, brief) == 401


async def test_a_cached_token_ends_with_its_event(live, viewers):
    old = await viewers.token()
    await viewers.cached(old)
    await live.api.delete_event(live.event)
    await live.create()
    new = await viewers.token()
    await viewers.cached(new)
    await asyncio.sleep(0.3)
    assert await viewers.status_beside(new, old) == 401


async def test_a_cached_token_ends_when_a_restore_forgets_its_user(live, viewers):
    backup = b"".join([chunk async for chunk in live.api.backup(live.event)])
    await live.api.enrol(live.event, ["late"])
    alice, forgotten = await viewers.token(), await viewers.token("late")
    await viewers.cached(forgotten)
    await live.api.delete_event(live.event)
    await live.api.restore(backup)

    async def is_refused():
        return await viewers.status_beside(alice, forgotten) == 401

    await eventually(is_refused, 5)
    assert {await viewers.status_beside(alice, forgotten) for _ in range(5)} == {401}


async def test_a_cached_reply_is_not_given_to_a_request_that_the_edge_treats_differently(live, viewers):
    token = await viewers.token()
    middle = len(token) // 2
    altered = token[:middle] + "AB"[token[middle] == "A"] + token[middle + 1 :]
    narrow = (await live.api.token(live.event, "alice", SEGMENTS[0], 8))["token"]
    await viewers.cached(narrow, SEGMENT)
    assert await viewers.status_beside(token, altered) == 401
    assert await viewers.status_beside(token, narrow, segment_name(SEGMENTS[8])) == 401
    assert await viewers.status_beside(token, token, SEGMENT, headers={"Range": "bytes=0-9"}) == 206
    assert await viewers.status_beside(token, token, headers={"If-Match": '"a"'}) == 412
    await viewers.cached(token)
    assert "/_cdn/" not in (await viewers.get(narrow)).text


async def test_a_token_in_a_header_does_not_open_the_path_to_others(live, viewers, origin):
    # The longest name of an event is one character shorter than the shortest token.
    event, now = "e" * 64, int(time.time())
    await live.api.create_event(event, {"users": 10})
    write(origin / event, {"live.mpd": b"<MPD/>"})
    token = OTHER_KEYS.issue(event, "0" * 32, OTHER_KEYS.window(Window(0, 8), np.ones(8, np.uint8)), now, now + 60)
    address = f"{viewers.edge.url}/{event}/live.mpd"
    for _ in range(4):
        assert (await viewers.http.get(address, headers={"WM-Token": token})).status_code == 200
    assert (await viewers.http.get(address)).status_code == 401
    await live.api.delete_event(event)


async def test_each_address_is_logged_for_counting_and_its_repeats_are_not(live, viewers, origin, tmp_path):
    log, addresses = RequestLog(0, "tag"), ["10.0.0.1", "2001:db8::1"] * 20 + ["10.0.1.1"] * 20
    counting = {"log": log.address, "trusted_proxies": ["127.0.0.1"]}
    with log.socket, cached_edge(tmp_path, origin, live.replica, **counting) as viewers.edge:
        issued, misses = await live.api.token(live.event, "alice", kind="session"), 0
        await viewers.cached(issued["token"])
        for address in addresses:
            misses += "missed" in (await viewers.get(issued["token"], headers={"X-Forwarded-For": address})).headers
        lines = [(account.decode(), address.decode()) for account, address in log.waiting(1000)]
    assert {account for account, _ in lines} == {f"{live.event}/{issued['revocation_id']}/0"}
    logged = [address for _, address in lines if address != "127.0.0.1"]
    # njs logs every request that it answers. If a new period starts, two addresses are logged again.
    assert set(logged) == set(addresses) and len(logged) <= misses + 3 + 2 < len(addresses)


async def test_if_the_cache_fails_viewers_are_served_and_the_log_says_so(live, viewers, origin, tmp_path):
    broken = {'require "reply_cache"': 'require "reply_cache"; require("template_file").filled = nil'}
    with cached_edge(tmp_path, origin, live.replica, broken) as viewers.edge:
        token = await viewers.token()

        async def is_logged():
            assert "/_cdn/" in (await viewers.get(token)).text
            return "the reply cache failed" in viewers.edge.log.read_text()

        await eventually(is_logged, 10)
