"""The edge serves a segment's own symbol, or refuses."""

import asyncio
import struct

import cbor2
import pytest

from simulator.rig.process import wait_for
from tests.support.origins import A, B, add_segments, segment_name, write
from tracer_service.protocol.session_secret import session_secrets
from tracer_service.tracing.code.keyed import KeyedCode
from tracer_service.tracing.theory.biases import Arcsine, Discrete

FAR = 900_005_988


def by_time(segment):
    return f"t{segment * 180_000 + 7}.m4s"


@pytest.mark.slow
@pytest.mark.parametrize("name", [segment_name, by_time])
async def test_a_channel_far_along_gets_its_own_symbols_and_old_windows_are_refused(live, viewer, name):
    segments = range(FAR - 40, FAR)
    add_segments(viewer.folder, segments, name)
    await live.move_head(FAR)
    assert await viewer.symbols(segments, name) == [401] * 40
    for window in ({"start": FAR, "count": 32_768}, {"start": FAR - 32_768 - 100}):
        await viewer.sign_in(**window)
        assert await viewer.symbols(segments, name) == [401] * 40
    for options in ({}, {"kind": "session"}):
        await viewer.sign_in(**options)
        assert await viewer.symbols(segments, name) == await viewer.pattern(segments)


async def test_a_sidecar_with_the_whole_number_needs_no_head_and_can_be_any_age(live, viewer):
    old, recent = range(100, 140), range(FAR, FAR + 40)
    for segments, sidecar in ((old, lambda at: {2: [{6: at}], -70_000: at}), (recent, lambda at: {2: [{6: at}]})):
        add_segments(viewer.folder, segments, by_time)
        write(viewer.folder, {f"WMPaceInfo/{by_time(at)}": cbor2.dumps({1: 1} | sidecar(at)) for at in segments})
    await live.move_head(500_000)
    await viewer.sign_in(kind="session")
    for segments in (old, recent):
        assert await viewer.symbols(segments, by_time) == await viewer.pattern(segments)


async def test_a_session_token_does_not_guess_the_segment(viewer, edge):
    add_segments(viewer.folder, [5], by_time)
    await viewer.sign_in(kind="session")
    assert await viewer.symbols([5], by_time) == [400]
    wait_for(lambda: "needs the head" in edge.log.read_text(), "the edge to log the cause")


@pytest.mark.slow
@pytest.mark.parametrize(
    "viewer",
    [{}, {"scheme": "wald"}, {"scheme": "wald", "cutoff": 0.1}, {"scheme": "group-testing"}],
    indirect=True,
    ids=str,
)
async def test_the_edge_derives_a_sessions_symbols_under_each_kind_of_bias(live, viewer):
    crowd, segments = [f"user-{number}" for number in range(15)], range(32_740, 32_800)
    await live.api.enrol(live.event, crowd)
    add_segments(viewer.folder, segments)
    for user in ("alice", "mallory", crowd[3], crowd[14]):
        await viewer.sign_in(user, kind="session")
        assert await viewer.symbols(segments) == await viewer.pattern(segments, user)


async def test_a_session_is_revoked_within_two_seconds(live, viewer):
    add_segments(viewer.folder, [0])
    await viewer.sign_in(kind="session")
    assert (await viewer.get(segment_name(0))).status_code == 200
    await live.api.disconnect(live.event, "alice")
    await asyncio.sleep(2)
    assert (await viewer.get(segment_name(0))).status_code == 403


def test_version_1_of_the_session_secret_is_pinned():
    def secret(biases):
        return session_secrets(KeyedCode(bytes(range(32)), 1000, biases), [258])[0]

    head = bytes.fromhex(
        "010000000000000102"
        "90c9ecc0fc79dc85913fbc90c46d8af3a28f6aa228171858e25eaf7d3b601639"
        "1ef0f8444341f96359c49b9171998c9c2530d158814157e43fd75e5ae01fa4ab"
    )
    assert secret(Arcsine(0.25))[:74] == head + b"\0"
    assert struct.unpack(">d", secret(Arcsine(0.25))[74:]) == pytest.approx([0.5235987755982989])
    assert secret(Discrete((0.25, 0.5), (0.75, 0.25))) == head + bytes.fromhex(
        "01 3fe8000000000000 4000 7ff0000000000000 8000"
    )


async def test_a_regex_sidecar_gives_each_name_its_position(viewer):
    entries = [{5: f"video_[[:digit:]]+k_{at}\\.mp4", 6: at} for at in range(1, 41)] + [{5: "header", 6: -1}]
    sidecar = cbor2.dumps({1: 1, 2: entries})
    for file in [f"video_300k_{at}.mp4" for at in range(1, 42)] + ["header.mp4"]:
        write(viewer.folder, {f"a/{file}": A, f"b/{file}": B, f"WMPaceInfo/{file}": sidecar})
    served = await viewer.symbols(range(1, 42), "video_300k_{}.mp4".format)
    assert served == [*await viewer.pattern(range(1, 41)), 400]
    assert (await viewer.get("header.mp4")).content == A


def one_file(folder, segments):
    size, entries = 10 + 100 * segments, [{4: 0, 6: -1}, *({4: 10 + 100 * at, 6: at} for at in range(segments))]
    sidecar = cbor2.dumps({1: 1, 3: size, 2: entries})
    write(folder, {"a/all.mp4": b"A" * size, "b/all.mp4": b"B" * size, "WMPaceInfo/all.mp4": sidecar})


async def test_a_byte_range_sidecar_gives_each_range_its_position_as_the_file_grows(viewer):
    async def fetched(first, last):
        reply = await viewer.get("all.mp4", headers={"Range": f"bytes={first}-{last}"})
        assert (reply.status_code, len(reply.content), len(set(reply.content))) == (206, last - first + 1, 1)
        return int(reply.content[:1] == b"B")

    one_file(viewer.folder, 20)
    assert await fetched(0, 9) == 0
    one_file(viewer.folder, 40)
    for first, last in ((10, 109), (50, 60)):
        served = [await fetched(first + 100 * at, last + 100 * at) for at in range(40)]
        assert served == await viewer.pattern(range(40))


@pytest.mark.parametrize(
    "headers",
    [
        {},
        {"Range": "bytes=10-110"},
        {"Range": "bytes=0-109"},
        {"Range": "bytes=10-"},
        {"Range": "bytes=-50"},
        {"Range": "bytes=20-10"},
        {"Range": "bytes=10-19,210-219"},
        {"Range": "bytes=310-999"},
        {"Range": "bytes=10-19", "If-Range": '"x"'},
    ],
    ids=str,
)
async def test_a_request_that_spans_positions_is_refused(viewer, headers):
    one_file(viewer.folder, 4)
    assert (await viewer.get("all.mp4", headers=headers)).status_code == 400


@pytest.mark.parametrize(
    "sidecar", [b"", b"\xff", cbor2.dumps({1: 1, 2: []}), cbor2.dumps({1: 1, 2: [{6: 1}, {6: 2}]})]
)
async def test_a_sidecar_that_names_no_one_position_is_refused(viewer, sidecar):
    write(viewer.folder, {"a/1.ts": A, "b/1.ts": B, "WMPaceInfo/1.ts": sidecar})
    assert (await viewer.get("1.ts")).status_code == 400
