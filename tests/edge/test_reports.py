"""What real edges tell the service."""

import json
import re
import shlex

import httpx
import pytest

from simulator.rig.edge import Edge
from simulator.rig.process import Process, free_port, program, wait_for
from tests.support.conditions import conditions
from tests.support.live import eventually, run_tracer
from tests.support.origins import add_segments

PROXY = ("--trusted-proxy", "127.0.0.0/8")


async def watch(live, edge, user, addresses, status=200):
    token = (await live.api.token(live.event, user))["token"]
    async with httpx.AsyncClient(base_url=edge.url) as http:
        for address in addresses:
            reply = await http.get(f"/{token}/{live.event}/segment-0.ts", headers={"X-Forwarded-For": address})
            assert reply.status_code == status
    return reply


async def listed(live, name, holds):
    async def found():
        return next((each for each in await live.api.edges() if each["edge"] == name and holds(each)), None)

    return await eventually(found)


def networks(first, count):
    return [f"10.0.{each}.1" for each in range(first, first + count)]


@pytest.mark.slow
async def test_networks_add_up_over_edges_with_and_without_a_cdn_and_the_last_edge_is_missed(live, tmp_path):
    await live.create()
    add_segments(tmp_path / live.event, [0])
    with (
        Edge(tmp_path / "one", tmp_path, live.replica, "--name", "direct", *PROXY) as direct,
        Edge(tmp_path / "two", tmp_path, live.replica, "--name", "cdn", "--cdn", "http://127.0.0.1:1", *PROXY) as cdn,
    ):
        await watch(live, direct, "alice", [f"10.1.1.{each}" for each in range(25)] + ["2001:db8::1", "10.2.2.2"])
        # Only the address that the trusted proxy added counts, not those that the viewer sent.
        await watch(live, direct, "carol", [f"{each}, 10.3.3.3" for each in networks(0, 25)])
        redirect = await watch(live, cdn, "bob", networks(0, 1), 302)
        async with httpx.AsyncClient(base_url=cdn.url) as http:
            for address in networks(1, 25):
                pull = await http.get(redirect.next_request.url.path, headers={"X-Forwarded-For": address})
                assert pull.status_code == 200
        await watch(live, direct, "mallory", networks(0, 12))
        await watch(live, cdn, "mallory", networks(12, 12), 302)
        [suspect] = await eventually(lambda: live.api.standings(live.event))
        assert (suspect["user"], suspect["suspected"], suspect["status"]) == ("mallory", True, "active")
        assert 20 < suspect["sharing"]["networks"] <= 24

        async def list_has_an_age():
            await watch(live, direct, "bob", networks(0, 1))
            edge = await listed(live, "direct", lambda each: live.event in each["events"])
            return edge["events"][live.event]["list_age_seconds"] is not None

        await eventually(list_has_an_age)
    await listed(live, "direct", lambda each: each["state"] == "stopped")
    assert len(await live.api.standings(live.event)) == 1
    shown = await conditions(live, "TracerSuspectsWaiting", "TracerNoEdge")
    assert "direct" in shown["TracerNoEdge"]["text"]
    await live.api.close_event(live.event)
    await conditions(live, "TracerSuspectsWaiting")


@pytest.mark.slow
async def test_a_reporter_beside_written_files_finds_a_stale_list_and_trusts_no_header_unasked(live, tmp_path):
    await live.create()
    add_segments(tmp_path / live.event, [0])
    folder, port = tmp_path / "edge", free_port()
    edge = Edge(folder, tmp_path, live.replica, "--name", "own", "--write", folder, "--reporter-port", port)
    # The reporter listens on no TCP port.
    reporter = Process(edge.command, tmp_path / "reporter", live.replica.port, edge.env)
    with reporter:
        line = wait_for(lambda: reporter.log.read_text().partition("with: ")[2].partition("\n")[0], "the files")
        with Process([program("nginx"), *shlex.split(line)[1:]], tmp_path / "nginx", edge.port):
            await watch(live, edge, "alice", networks(0, 25))
            await listed(live, "own", lambda each: live.event in each["events"] and each["state"] == "alive")
            status = folder / f"{live.event}.revocations/status"
            stored = json.loads(status.read_text())
            status.write_text(json.dumps(stored | {"answered": False, "confirmed": stored["confirmed"] - 100_000}))
            assert "own" in (await conditions(live, "TracerEdgeStale"))["TracerEdgeStale"]["text"]
    assert reporter.child.returncode == 0
    await listed(live, "own", lambda each: each["state"] == "stopped")
    assert await live.api.standings(live.event) == []


@pytest.mark.parametrize("option", [("--trusted-proxy", "all; #"), ("--forwarded-header", "X; y"), ("--name", "a b")])
async def test_a_wrong_option_is_refused(live, tmp_path, option):
    with pytest.raises(ChildProcessError, match=f"{option[0]} takes|an edge's name"):
        Edge(tmp_path / "edge", tmp_path, live.replica, *option).start()


async def test_an_edge_without_the_services_token_keys_is_reported_until_it_has_them(live, tmp_path):
    await live.create()
    add_segments(tmp_path / live.event, [0])
    for name in ("token_mac_key", "token_pattern_key"):
        (tmp_path / name).write_text(live.replica.settings[name])

    def with_a_new_key(*options):
        edge = Edge(tmp_path / "edge", tmp_path, live.replica, "--name", "rotated", *options)
        edge.env |= {"TRACER_TOKEN_KEY_ID": "2", "TRACER_TOKEN_MAC_KEY": "ab" * 32}
        return edge

    async def alerted():
        return 'condition="TracerEdgeHasWrongKeys",edge="rotated"' in (await live.http.get("/metrics")).text

    with with_a_new_key() as edge:
        await watch(live, edge, "alice", networks(0, 1), 401)
        await listed(live, "rotated", lambda each: each["state"] == "wrong-keys")
        await eventually(alerted)
        assert re.search("rotated +wrong-keys", live.cli("edges", "list").stdout)
        wait_for(lambda: "refuses the service's tokens" in edge.log.read_text(), "the warning")
    with with_a_new_key("--other-keys", f"1={tmp_path}") as edge:
        await watch(live, edge, "alice", networks(0, 1))
        await listed(live, "rotated", lambda each: each["state"] == "alive")


def test_keys_in_the_environment_come_before_those_of_an_embedded_folder_as_for_the_service(tmp_path):
    for name, digit in (("edge_token", "1"), ("token_mac_key", "2"), ("token_pattern_key", "3")):
        (tmp_path / name).write_text(digit * 64)
    options = "--embedded", tmp_path, "--url", "http://127.0.0.1:1", "--write", tmp_path / "edge"
    assert run_tracer("edge", "--origin", tmp_path, *options, token_mac_key="4" * 64).returncode == 0
    secrets = (tmp_path / "edge/edge_secrets.js").read_text()
    assert [digit for digit in "1234" if digit * 64 in secrets] == ["1", "3", "4"]
