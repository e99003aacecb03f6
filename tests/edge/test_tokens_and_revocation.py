"""Who gets past the edge, in front of a real service."""

import asyncio
import getpass
import json
import os
import shutil
import struct
import time
from dataclasses import replace

import httpx
import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from simulator.rig.deployment import deployment
from simulator.rig.edge import AdaptedEdge
from simulator.rig.process import DEPLOY, HOST, free_port, replaced
from tests.support.live import eventually
from tests.support.name_server import NameServer
from tests.support.origins import A, B, add_segments, pace_info, segment_name, write
from tests.support.releases import RELEASES, SECOND, THIRD, Release
from tracer_service.edge.addresses import name_servers
from tracer_service.protocol.tokens import TokenIssuer, Window, row_claim

NEXT_SIGNING_KEY = ec.generate_private_key(ec.SECP256R1())
NEXT = TokenIssuer("2", 245, b"p" * 32, b"m" * 32, NEXT_SIGNING_KEY)
SEGMENTS = [*range(64), *range(32_760, 32_776)]


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    directory = tmp_path_factory.mktemp("edge")
    with (
        deployment(directory) as running,
        AdaptedEdge(directory / "nginx", directory / "origin", running.replicas[0], [NEXT]) as edge,
    ):
        yield running.replicas[0], running.broker.url(), edge, directory / "origin"


@pytest.fixture
def service(servers):
    return servers[:2]


@pytest.fixture
def edge(servers):
    return servers[2]


@pytest.fixture
async def fetch(live, servers, edge):
    await live.create()
    folder = servers[3] / live.event
    add_segments(folder, SEGMENTS)
    for segment in SEGMENTS:
        os.utime(folder / "b" / segment_name(segment), (0, 0))
    unmarked = {"live.m3u8": b"#EXTM3U", "a/init.mp4": b"init", "WMPaceInfo/init.mp4": pace_info(-1)}
    write(folder, unmarked | {"a/stray.ts": b"stray"})
    async with httpx.AsyncClient(base_url=edge.url) as http:
        yield lambda token, file="segment-3.ts", **options: http.get(f"/{token}/{live.event}/{file}", **options)


async def token_of(live, user, start=0, count=64):
    return (await live.api.token(live.event, user, start, count))["token"]


def forged(issuer, event, expires_in=60, algorithm=None, age=0, more=()):
    now = int(time.time())
    grant = issuer.window(Window(0, 8), np.ones(8, np.uint8)) | dict(more)
    return issuer.issue(event, "0" * 32, grant, now - age, now + expires_in, algorithm)


@pytest.mark.parametrize(("start", "count"), [(0, 64), (5, 32), (32_760, 16)])
async def test_each_viewer_gets_their_own_pattern(live, fetch, start, count):
    for user in ("alice", "bob"):
        token = await token_of(live, user, start, count)
        served = [(await fetch(token, segment_name(start + offset))).content[:1] for offset in range(count)]
        assert served == [(b"A", b"B")[bit] for bit in await live.api.pattern(live.event, user, start, count)]


async def test_manifests_and_unmarked_files_are_the_same_for_all(live, fetch):
    for file, beginning in (("live.m3u8", b"#EXTM3U"), ("init.mp4", b"init")):
        alice, bob = [(await fetch(await token_of(live, user), file)).content for user in ("alice", "bob")]
        assert alice == bob
        assert alice.startswith(beginning)


@pytest.mark.parametrize("algorithm", ["HS256", "ES256"])
async def test_a_rotated_key_works_beside_the_old_one(live, fetch, algorithm):
    assert (await fetch(forged(NEXT, live.event, algorithm=algorithm))).content == B
    stranger = TokenIssuer("2", 245, NEXT.pattern_key, b"x" * 32, ec.generate_private_key(ec.SECP256R1()))
    assert (await fetch(forged(stranger, live.event, algorithm=algorithm))).status_code == 401


async def test_bad_tokens_get_401(live, fetch):
    good = await token_of(live, "alice", 0, 8)
    bad = {
        "expired": forged(NEXT, live.event, expires_in=-1),
        "another event's": forged(NEXT, "elsewhere"),
        "unknown key id": forged(TokenIssuer("constructor", 245, b"p" * 32, b"m" * 32, None), live.event),
        "not yet in force": forged(NEXT, live.event, more={5: int(time.time()) + 30}),
        "cut short": good[:-6],
        "not a token": "hello",
        **{
            f"altered at {at}": good[:at] + ("B" if good[at] == "A" else "A") + good[at + 1 :]
            for at in range(0, len(good) - 1, 7)
        },
    }
    assert {name: (await fetch(token)).status_code for name, token in bad.items()} == dict.fromkeys(bad, 401)
    assert [(await fetch(good, segment_name(segment))).status_code for segment in (7, 8)] == [200, 401]
    assert (await fetch("", "live.m3u8")).status_code == 401


@pytest.mark.parametrize(
    ("vendor", "more", "status"),
    [
        (7, {}, 200),
        (4660, {}, 200),
        (245, {1: "an issuer", 8: {1: [b"nested", -70_000]}, 303: [2, 1]}, 200),
        (245, {5: 1}, 200),
        (245, {5: 2**32 - 1}, 401),
        (245, {-70_000: 4}, 401),
    ],
)
async def test_claims_beside_the_tracers_own_are_honoured_or_passed_over(live, fetch, vendor, more, status):
    issuer, now = replace(NEXT, vendor=vendor), int(time.time())
    created = (await live.http.get(live.path("/revocations"))).json()["event_created"]
    grant = issuer.window(Window(0, 256), np.arange(256, dtype=np.uint8) == 3) | row_claim(0, 0) | more
    reply = await fetch(issuer.issue(live.event, "0" * 32, grant, now, now + 60, None, created))
    assert (reply.status_code, reply.content == B) == (status, status == 200)


async def test_a_released_token_with_the_events_creation_as_an_integer_plays_for_that_event_alone(live, fetch):
    created = (await live.http.get(live.path("/revocations"))).json()["event_created"]
    tokens = [forged(NEXT, live.event, more=row_claim(0, 0) | {-70_001: at}) for at in (created, created - 1)]
    assert [(await fetch(token)).status_code for token in tokens] == [200, 401]


async def test_a_token_for_another_makers_edge_gets_no_segment(live, fetch, tmp_path):
    public = NEXT_SIGNING_KEY.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    (tmp_path / "edge.pem").write_bytes(public)
    issued = live.cli_json("users", "token", live.event, "alice", "--recipient", tmp_path / "edge.pem")
    assert (await fetch(issued["token"])).status_code == 401
    for options, cause in (({"recipient": "x"}, "P-256"), ({"recipient": public.decode(), "kind": "session"}, "leave")):
        refused = await live.http.get(live.path("/users/alice/token"), params=options)
        assert (refused.status_code, cause in refused.text) == (422, True)


async def test_a_pattern_under_another_label_is_not_used(live, fetch):
    now, created = int(time.time()), (await live.http.get(live.path("/revocations"))).json()["event_created"]
    grant = NEXT.window(Window(0, 256), np.ones(256, np.uint8)) | row_claim(0, 0)
    grant[305] = grant.pop(304)
    assert (await fetch(NEXT.issue(live.event, "0" * 32, grant, now, now + 60, None, created))).status_code == 401


async def test_variants_and_pace_information_cannot_be_asked_for(live, fetch, edge):
    token = await token_of(live, "alice")
    for file in ("a/segment-3.ts", "b/segment-3.ts", "B/segment-3.ts", "%61/segment-3.ts", "WMPaceInfo/segment-3.ts"):
        assert (await fetch(token, file)).status_code == (await fetch("", file)).status_code == 403
    assert (
        (await fetch("_origin", "a/segment-3.ts")).status_code
        == (await fetch("_tracer", "revocations")).status_code
        == 404
    )
    assert (await fetch(token, "stray.ts")).status_code == 400


@pytest.mark.parametrize(
    "asked",
    [
        {},
        {"Range": "bytes=0-9"},
        {"If-Modified-Since": "Thu, 01 Jan 1970 00:00:00 GMT"},
        {"If-Unmodified-Since": "Fri, 02 Jan 1970 00:00:00 GMT"},
        {"Range": "bytes=0-9", "If-Range": "Thu, 01 Jan 1970 00:00:00 GMT"},
        {"If-None-Match": '"0-178"'},
    ],
)
async def test_no_header_gives_the_variant_away(live, fetch, asked):
    token, pattern = await token_of(live, "alice"), await live.api.pattern(live.event, "alice", 0, 64)
    a, b = [await fetch(token, segment_name(pattern.index(bit)), headers=asked) for bit in (0, 1)]
    assert a.status_code == b.status_code
    assert dict(a.headers) | {"date": ""} == dict(b.headers) | {"date": ""}
    assert not {"etag", "last-modified", "location", "wmpaceinfoegress"} & set(a.headers)


@pytest.mark.slow
async def test_revocation_and_reinstatement_reach_old_tokens_within_two_seconds(live, fetch):
    crowd = [f"user-{number}" for number in range(20)]
    await live.api.enrol(live.event, crowd)
    tokens = {user: await token_of(live, user) for user in crowd}

    async def refused():
        return [user for user in crowd if (await fetch(tokens[user])).status_code == 403]

    assert await refused() == []
    for user in crowd[:13]:
        await live.api.disconnect(live.event, user)
    await asyncio.sleep(2)
    assert await refused() == crowd[:13]
    await live.api.reinstate(live.event, crowd[0])
    await asyncio.sleep(2)
    assert await refused() == crowd[1:13]


async def test_after_a_reissue_only_the_new_tokens_play(live, fetch):
    async def both_kinds(user):
        return [(await live.api.token(live.event, user, kind=kind))["token"] for kind in ("window", "session")]

    stolen = await both_kinds("alice") + await both_kinds("bob")
    await live.api.disconnect(live.event, "alice")
    await live.api.reinstate(live.event, "alice", reissue=True)
    await live.api.reissue(live.event, "bob")
    new = await both_kinds("alice") + await both_kinds("bob")
    assert [(await fetch(token)).status_code for token in stolen + new] == [403] * 4 + [200] * 4


async def test_a_token_ends_with_its_event_and_not_with_a_restore(live, fetch):
    old = await token_of(live, "alice")
    assert (await fetch(old)).status_code == 200
    backup = b"".join([chunk async for chunk in live.api.backup(live.event)])
    await live.api.delete_event(live.event)
    await live.create()
    new = await token_of(live, "alice")
    from_the_first_release = forged(NEXT, live.event, age=30)
    assert [(await fetch(token)).status_code for token in (new, old, from_the_first_release)] == [200, 401, 401]
    await live.api.delete_event(live.event)
    await live.api.restore(backup)
    await asyncio.sleep(2)
    assert [(await fetch(token)).status_code for token in (old, new)] == [200, 401]


SUMMARY = struct.pack(">Bddd32s", 1, 0, 1000, -1, b"revision-1".ljust(32)) + b"\1".ljust(4096, b"\0")


@pytest.mark.parametrize("summary", [None, SUMMARY, b"\2" + bytes(4152)], ids=["alone", "summary 1", "a later summary"])
async def test_a_stored_revocation_list_is_in_force_without_the_tracer(live, fetch, servers, tmp_path, summary):
    (tmp_path / f"{live.event}.revoked").write_text("0" * 32 + "revision-1".ljust(32))
    if summary:
        (tmp_path / f"{live.event}.summary").write_bytes(summary)
    with AdaptedEdge(tmp_path, servers[3], live.replica, [NEXT], {f":{live.replica.port}": f":{free_port()}"}) as edge:
        assert httpx.get(f"{edge.url}/{forged(NEXT, live.event)}/{live.event}/live.m3u8").status_code == 403


async def test_revocation_files_of_version_2_are_in_force_without_the_tracer(live, fetch, servers, tmp_path):
    status = {"version": 2, "cursor": "", "asked": 0, "answered": True, "complete": True, "boot": "", "revision": ""}
    status |= {"eventCreated": 0, "head": -1, "rollbacks": [[1000, 5]]}
    write(tmp_path / f"{live.event}.revocations", {"status": json.dumps(status).encode(), "abc": b"abc" + b"0" * 29})
    now, grant = int(time.time()), NEXT.window(Window(0, 8), np.ones(8, np.uint8))
    claims = [("abc", 4, 0), ("abd", 4, 0), ("abd", 5, 0), ("abd", 5, 1000)]
    tokens = [NEXT.issue(live.event, id + "0" * 29, grant | row_claim(*row), now, now + 60) for id, *row in claims]
    with AdaptedEdge(tmp_path, servers[3], live.replica, [NEXT], {f":{live.replica.port}": f":{free_port()}"}) as edge:
        replies = [httpx.get(f"{edge.url}/{token}/{live.event}/live.m3u8") for token in tokens]
    assert [each.status_code for each in replies] == [403, 200, 401, 200]


async def test_an_earlier_releases_files_give_way_to_the_tracers_list(live, fetch, servers, tmp_path):
    files = {".revoked": b"0" * 32 + b"revision-1".ljust(32), ".summary": SUMMARY, f".revoked.{'f' * 32}": b""}
    write(tmp_path, {live.event + ending: content for ending, content in files.items()})
    with AdaptedEdge(tmp_path, servers[3], live.replica, [NEXT]) as edge:
        assert httpx.get(f"{edge.url}/{forged(NEXT, live.event)}/{live.event}/live.m3u8").status_code == 200
    assert [each.suffix for each in tmp_path.glob(f"{live.event}*")] == [".revocations"]


async def test_tokens_of_users_whom_a_restore_forgot_stop_playing(live, fetch):
    async def tokens(user):
        await live.api.enrol(live.event, [user])
        return [(await live.api.token(live.event, user, kind=kind))["token"] for kind in ("window", "session")]

    backup = b"".join([chunk async for chunk in live.api.backup(live.event)])
    remembered, forgotten = await tokens("mallory"), []
    for user in ("pirate", "enrolled after the first restore"):
        forgotten += await tokens(user)
        assert (await fetch(forgotten[-1])).status_code == 200
        await live.api.delete_event(live.event)
        await live.api.restore(backup)
    new = await tokens("honest")
    await asyncio.sleep(1.1)
    assert [(await fetch(token)).status_code for token in remembered + new + forgotten] == [200] * 4 + [401] * 4


async def test_the_edge_follows_the_tracer_to_a_new_address(live, fetch, servers, tmp_path):
    tokens = {user: await token_of(live, user) for user in ("bob", "mallory")}
    with NameServer("127.0.0.2") as names:
        changes = {f"//{HOST}:": "//tracer.test:", f"resolver {name_servers()}": f"resolver {names.address}"}
        with AdaptedEdge(tmp_path, servers[3], live.replica, changes=changes) as edge:

            async def refused(user):
                return httpx.get(f"{edge.url}/{tokens[user]}/{live.event}/live.m3u8").status_code == 403

            await live.api.disconnect(live.event, "mallory")
            assert not await refused("mallory")
            names.answer = HOST
            await eventually(lambda: refused("mallory"), 10)
            assert not await refused("bob")


async def test_the_last_list_stays_in_force_while_the_tracer_is_frozen_or_gone(live, fetch, edge):
    tokens = [await token_of(live, user) for user in ("alice", "mallory")]
    await live.api.disconnect(live.event, "mallory")

    async def statuses():
        return [(await fetch(token)).status_code for token in tokens]

    assert await statuses() == [200, 403]
    with live.replica.paused():
        await asyncio.sleep(1.2)
        began = time.monotonic()
        for _ in range(50):
            assert await statuses() == [200, 403]
        # Each call to the frozen tracer leaves a line, so this counts the calls.
        assert 1 <= edge.log.read_text().count(f"list of {live.event} not refreshed") <= 2 + time.monotonic() - began
    live.replica.kill()
    try:
        edge.stop()
        edge.start()
        await asyncio.sleep(1.2)
        assert await statuses() == [200, 403]
        assert not any(token in edge.log.read_text() for token in tokens)
    finally:
        live.replica.start().until_ready()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("released", "its_scripts"),
    [*((commit, False) for commit in RELEASES), (SECOND, True), (THIRD, True), (None, False)],
)
async def test_a_configuration_edited_by_hand_runs(live, fetch, servers, tmp_path, released, its_scripts):
    tokens = [await token_of(live, user) for user in ("alice", "mallory")]
    await live.api.disconnect(live.event, "mallory")
    deploy = Release(released, tmp_path / "released").directory / "deploy" if released else DEPLOY
    edge = AdaptedEdge(tmp_path, servers[3], live.replica)
    for script in (deploy / "edge").glob("*.js") if its_scripts else ():
        shutil.copy(script, tmp_path)
    places = {
        **dict.fromkeys(["/etc/tracer-edge", "/run/secrets", "/var/lib/tracer-edge"], tmp_path),
        "/srv/origin": servers[3],
        "tracer:8080": f"{HOST}:{live.replica.port}",
        "0.0.0.0:8081": f"{HOST}:{edge.port}",
        "worker_processes auto;": f"user {getpass.getuser()};",
    }
    (tmp_path / "nginx.conf").write_text(replaced((deploy / "edge/nginx.conf").read_text(), places))
    with edge:

        def get(token, file="segment-3.ts"):
            return httpx.get(f"{edge.url}/{token}/{live.event}/{file}")

        served = [get(tokens[0], segment_name(segment)).content == B for segment in range(64)]
        assert served == await live.api.pattern(live.event, "alice", 0, 64)
        assert [get(tokens[0], file).status_code for file in ("live.m3u8", "init.mp4", "stray.ts")] == [200, 200, 400]
        assert get(tokens[1]).status_code == 403
        with live.replica.paused():
            await asyncio.sleep(1.2)
            assert [get(token).status_code for token in tokens] == [200, 403]
        assert "not refreshed" in edge.log.read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("key_id", "event"), [("k", "e"), ("k" * 23, "e" * 24), ("k" * 32, "X" * 64)])
def test_tokens_of_every_size_are_read_alike(servers, tmp_path, key_id, event):
    issuer, now = replace(NEXT, key_id=key_id), int(time.time())
    with AdaptedEdge(tmp_path, servers[3], servers[0], [issuer]) as edge:
        for count, start in zip((8, 256, 1024, 4096, 32_768), (0, 23, 200, 60_000, 900_000_000), strict=True):
            symbols = np.random.default_rng(count).integers(0, 2, count, np.uint8)
            segments = [start, start + 1, start + count - 2, start + count - 1, start + count]
            add_segments(servers[3] / event, segments)
            for algorithm in ("HS256", "ES256"):
                grant = issuer.window(Window(start, count), symbols) | row_claim(start, 0)
                token = issuer.issue(event, "0" * 32, grant, now, now + 60, algorithm, 1000 * now)
                *served, past = [httpx.get(f"{edge.url}/{token}/{event}/{segment_name(at)}") for at in segments]
                assert [each.content for each in served] == [(A, B)[bit] for bit in symbols[[0, 1, -2, -1]]]
                assert past.status_code == 401
