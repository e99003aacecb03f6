"""Revocations take effect however long the list is, however many viewers come at once, and when the disk is full."""

import asyncio
import json
import re
import secrets
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from simulator.rig.deployment import deployment
from simulator.rig.edge import AdaptedEdge
from simulator.rig.process import program
from tests.support.live import eventually
from tests.support.origins import write

pytestmark = pytest.mark.slow

TO_THE_TRACER = "proxy_pass_request_headers off;\n            proxy_set_header Authorization"
# Every fetch of the list, with its size, goes to fetches.log.
LOGGED = {
    "    server {": "    log_format fetch $upstream_response_length;\n    server {",
    TO_THE_TRACER: "log_subrequest on; access_log FOLDER/fetches.log fetch; " + TO_THE_TRACER,
}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with deployment(tmp_path_factory.mktemp("revocations")) as running:
        yield running


@pytest.fixture
def service(running):
    return running.replicas[0], running.broker.url()


@pytest.fixture
async def statuses(live, tmp_path):
    """A call that gives the edge's answers to these users' first tokens, all asked for at once."""
    await live.create()
    write(tmp_path / "origin" / live.event, {"live.m3u8": b"#EXTM3U"})
    users = ["alice", "bob", "carol", "mallory"]
    tokens = dict(zip(users, await live.api.tokens(live.event, users), strict=True))
    async with httpx.AsyncClient(limits=httpx.Limits(max_connections=None), timeout=30) as http:

        async def ask(edge, *users):
            urls = [f"{edge.url}/{tokens[user]['token']}/{live.event}/live.m3u8" for user in users]
            return [reply.status_code for reply in await asyncio.gather(*map(http.get, urls))]

        yield ask


def edge_in(tmp_path, live):
    changes = {old: new.replace("FOLDER", str(tmp_path)) for old, new in LOGGED.items()}
    return AdaptedEdge(tmp_path / "edge", tmp_path / "origin", live.replica, changes=changes)


def fetched(tmp_path):
    """The size of each reply from the service since the last call."""
    sizes = list(map(int, (log := tmp_path / "fetches.log").read_text().split()))
    log.write_text("")
    return sizes


async def answers(statuses, edge, **expected):
    async def check():
        return await statuses(edge, *expected) == list(expected.values())

    await eventually(check, 10)


async def test_a_long_list_is_copied_once_for_all_viewers_and_then_only_its_changes(live, running, statuses, tmp_path):
    uid = (await live.api.event(live.event))["column_key"].split(":")[2]
    strangers = [secrets.token_hex(16) for _ in range(150_000)]
    running.store.client.sadd(f"tracer:{{{uid}}}:revoked", *strangers)
    mallory = (await live.api.disconnect(live.event, "mallory"))["revocation_id"]
    assert await live.api.revocations(live.event) == sorted([*strangers, mallory])
    with edge_in(tmp_path, live) as edge:
        assert await statuses(edge, *["alice", "mallory"] * 100) == [200, 403] * 100
        assert sum(fetched(tmp_path)) < 1.1 * 32 * len(strangers)
        buckets = sorted((edge.directory / f"{live.event}.revocations").glob("???"))
        assert "".join(each.read_text() for each in buckets) == "".join(sorted([*strangers, mallory]))

        await live.api.disconnect(live.event, "bob")
        await live.api.reinstate(live.event, "mallory")
        await asyncio.sleep(2)
        assert await statuses(edge, *["bob", "mallory"] * 100) == [403, 200] * 100
        sizes = fetched(tmp_path)
        assert len(sizes) < 10 and max(sizes) < 1000


async def test_a_disconnect_that_a_failover_takes_back_is_taken_back_at_the_edge(live, running, statuses, tmp_path):
    uid, redis = (await live.api.event(live.event))["column_key"].split(":")[2], running.store.client
    with edge_in(tmp_path, live) as edge:
        bob = (await live.api.disconnect(live.event, "bob"))["revocation_id"]
        await answers(statuses, edge, bob=403)
        redis.rpop(f"tracer:{{{uid}}}:notices")
        redis.srem(f"tracer:{{{uid}}}:revoked", bob)
        await live.api.disconnect(live.event, "carol")
        await answers(statuses, edge, bob=200, carol=403)


async def test_files_that_a_power_cut_emptied_are_copied_again(live, statuses, tmp_path):
    mallory = (await live.api.disconnect(live.event, "mallory"))["revocation_id"]
    with edge_in(tmp_path, live) as edge:
        await answers(statuses, edge, mallory=403)
        folder = edge.directory / f"{live.event}.revocations"
        status = json.loads((folder / "status").read_text())
        assert status["boot"]
        (folder / mallory[:3]).write_text("")
        (folder / "status").write_text(json.dumps(status | {"boot": "an earlier boot", "asked": 0}))
        await answers(statuses, edge, mallory=403)


@contextmanager
def on_a_small_disk(edge, disk):
    """Runs the edge with a file system of 256 kB at `disk`, which only it sees. Yields a path to that folder."""
    mounted = [program("unshare"), "-rm", "sh", "-c", 'mount -t tmpfs -o size=256k none "$0" && exec "$@"', str(disk)]
    if subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("this account may not mount a file system of its own")
    edge.command = [*mounted, *edge.command]
    with edge:
        yield Path(f"/proc/{edge.child.pid}/root{disk}")


@pytest.mark.parametrize("from_the_start", [False, True])
async def test_disconnects_take_effect_on_a_full_disk_and_leave_no_files(live, statuses, tmp_path, from_the_start):
    (disk := tmp_path / "disk").mkdir()
    places = f"js_var $revocations_directory {disk}; js_var $spare_directory {tmp_path}/memory; #"
    # In its own user namespace nginx may not change its workers' groups, so it runs as one process.
    changes = {
        "js_var $revocations_directory": places,
        "js_var $spare_directory": "#",
        "events {": "master_process off;\nevents {",
    }
    edge = AdaptedEdge(tmp_path / "edge", tmp_path / "origin", live.replica, changes=changes)
    with on_a_small_disk(edge, disk) as seen:
        await live.api.disconnect(live.event, "bob")
        if not from_the_start:
            await answers(statuses, edge, bob=403)
        with pytest.raises(OSError, match="No space"):
            (seen / "filler").write_bytes(bytes(1 << 20))
        await live.api.disconnect(live.event, "mallory")
        await answers(statuses, edge, alice=200, bob=403, mallory=403)
        await live.api.reinstate(live.event, "bob")
        await answers(statuses, edge, bob=200, mallory=403)
        assert all(re.fullmatch("status|lock|[0-9a-f]{3}", each.name) for each in seen.glob("*/*"))
        assert "No space left" in edge.log.read_text()

        (seen / "filler").unlink()
        await live.api.disconnect(live.event, "carol")
        await answers(statuses, edge, carol=403)
        shutil.rmtree(tmp_path / "memory")
        with live.replica.paused():
            assert await statuses(edge, "bob", "carol", "mallory") == [200, 403, 403]
