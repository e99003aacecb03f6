import asyncio
import ssl

import httpx
import pytest

from simulator.rig.edge import Edge
from simulator.rig.process import HOST, free_port
from tests.support.certificates import certificate
from tests.support.origins import A, B, OriginServer, add_segments, segment_name, write

pytestmark = pytest.mark.parametrize("edge", ["server"], indirect=True)
SEGMENTS = range(40)


@pytest.fixture(autouse=True)
def origin(edge):
    edge.server.requests.clear()
    edge.server.egress, edge.server.delay, edge.server.status = False, 0, None
    return edge.server


@pytest.mark.slow
async def test_a_crowd_at_once_costs_the_origin_one_request_a_file(live, viewer, origin):
    crowd = [f"user-{number}" for number in range(30)]
    await live.api.enrol(live.event, crowd)
    add_segments(viewer.folder, range(3))
    tokens, origin.delay = [each["token"] for each in await live.api.tokens(live.event, crowd)], 0.05
    for segment in range(3):
        asked = (viewer.http.get(f"/{token}/{live.event}/{segment_name(segment)}?x={token}") for token in tokens)
        served = [reply.content for reply in await asyncio.gather(*asked)]
        assert served == [(A, B)[(await viewer.pattern([segment], user))[0]] for user in crowd]
    paths = [path for _, path, _ in origin.requests]
    assert len(paths) == len(set(paths)) <= 9
    assert not any(token in str(origin.requests) for token in tokens)


@pytest.mark.parametrize(("a", "b"), [("a/", "b/"), ("0/", "1/"), ("", "b.")])
async def test_the_position_may_come_in_a_header_of_the_segment(viewer, origin, a, b):
    add_segments(viewer.folder, SEGMENTS, a=a, b=b)
    origin.egress = True
    assert await viewer.symbols(SEGMENTS) == await viewer.pattern(SEGMENTS)
    assert {(await viewer.get(place + segment_name(3))).status_code for place in (a, b) if place} == {403}


@pytest.mark.parametrize("egress", [False, True])
@pytest.mark.parametrize("asked", ["", "Range", "If-None-Match", "If-Match", "If-Modified-Since", "If-Range"])
async def test_no_header_gives_the_variant_away(live, viewer, origin, asked, egress):
    add_segments(viewer.folder, SEGMENTS)
    pattern, origin.egress, replies = await viewer.pattern(SEGMENTS), egress, []
    for file in (segment_name(pattern.index(bit)) for bit in (0, 1)):
        value = "Thu, 01 Jan 1970 00:01:05 GMT" if "Since" in asked else f'"/live/{live.event}/a/{file}"'
        headers = {asked: value} if asked else {}
        replies.append(await viewer.get(file, headers=headers | ({"Range": "bytes=2-9"} if "Range" in asked else {})))
    a, b = replies
    assert a.status_code == b.status_code == {"Range": 206, "If-Match": 412}.get(asked, 200)
    assert dict(a.headers) | {"date": ""} == dict(b.headers) | {"date": ""}
    assert a.headers["cache-control"] == "private, no-store"
    assert not {"etag", "last-modified", "wmpaceinfoegress", "set-cookie"} & set(a.headers)
    assert asked != "Range" or (a.content, b.content) == (A[:8], B[:8])


async def test_a_failed_precondition_leaves_the_connection_open(viewer, origin):
    add_segments(viewer.folder, SEGMENTS)
    replies = []
    for segment in range(3):
        replies.append(await viewer.get(segment_name(segment), headers={"If-Match": '"any"'}))
        await asyncio.sleep(0.05)
    assert len({(each.status_code, each.extensions["network_stream"]) for each in replies}) == 1
    assert (await viewer.get(segment_name(0), headers={"If-Match": "*"})).status_code == 200


async def test_manifests_stay_fresh_and_a_blocking_reload_reaches_the_origin(live, viewer, origin):
    write(viewer.folder, {"live.m3u8": b"one"})
    assert (await viewer.get("live.m3u8")).text == "one"
    write(viewer.folder, {"live.m3u8": b"two"})
    assert (await viewer.get("live.m3u8?wmt=secret&_HLS_msn=7&_HLS_part=1")).text == "two"
    assert origin.requests[-1][1] == f"/live/{live.event}/live.m3u8?_HLS_msn=7&_HLS_part=1"
    await asyncio.sleep(2.1)
    assert (await viewer.get("live.m3u8")).text == "two"


@pytest.mark.parametrize(("status", "answer"), [(302, 502), (500, 502), (503, 502), (403, 404)])
async def test_the_origins_errors_do_not_name_the_variant(viewer, origin, status, answer):
    add_segments(viewer.folder, [0, 1])
    assert (await viewer.get(segment_name(0))).status_code == 200
    origin.status = status
    for file in (segment_name(1), "live.m3u8"):
        reply = await viewer.get(file)
        assert (reply.status_code, "location" in reply.headers, file in reply.text) == (answer, False, False)


async def test_a_dead_origin_is_502_and_is_logged(live, viewer, tmp_path):
    with Edge(tmp_path, f"http://{HOST}:{free_port()}", live.replica) as edge:
        for file in (segment_name(0), "live.m3u8"):
            assert httpx.get(f"{edge.url}/{viewer.token}/{live.event}/{file}").status_code == 502
    assert edge.log.read_text().count("the origin answered 502") == 2
    assert viewer.token not in edge.log.read_text()


@pytest.mark.parametrize(
    ("name", "trusted", "status"), [("localhost", True, 200), ("localhost", False, 502), ("other", True, 502)]
)
async def test_an_https_origin_must_prove_its_name(live, viewer, edge, tmp_path, monkeypatch, name, trusted, status):
    cert, key = certificate(tmp_path, name)
    monkeypatch.setenv("SSL_CERT_FILE", str(cert if trusted else certificate(tmp_path, "stranger")[0]))
    add_segments(viewer.folder, [0])
    write(viewer.folder, {"live.m3u8": b"playlist"})
    server, tls = OriginServer(edge.root), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(cert, key)
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    with server, Edge(tmp_path / "edge", f"https://localhost:{server.server_port}", live.replica) as secure:
        replies = [
            httpx.get(f"{secure.url}/{viewer.token}/{live.event}/{file}") for file in (segment_name(0), "live.m3u8")
        ]
    assert [reply.status_code for reply in replies] == [status] * 2
    assert status != 200 or replies[0].content == (A, B)[(await viewer.pattern([0]))[0]]
