import asyncio
import json
import stat

import psutil

from simulator.rig.process import wait_for
from tests.support.live import USERS, Live, embedded, eventually, run_tracer
from tracer_service.runtime.embedded.directory import SECRETS


def all_gone(processes):
    return not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in processes)


async def test_embedded_mode_survives_a_kill_refuses_a_twin_and_leaves_nothing_running(tmp_path):
    data = tmp_path / "tracer data"
    with embedded(tmp_path) as (replica, broker):
        assert {stat.S_IMODE((data / name).stat().st_mode) for name in SECRETS} == {0o600}
        children = psutil.Process(replica.child.pid).children(recursive=True)
        listening = [each.laddr.ip for child in children for each in child.net_connections() if each.status == "LISTEN"]
        assert listening == ["127.0.0.1"] * 2
        async with Live.open(replica, broker) as live:
            await live.create()
            copies = await live.copies("mallory", 0, 300)
            await live.send(copies[:15])
            scores = [(await live.api.user("match", user))["scores"] for user in USERS]

            twin = await asyncio.to_thread(run_tracer, "serve", "--embedded", data, "--listen", "127.0.0.1:0")
            assert (twin.returncode, twin.stderr) == (1, f"error: {data} is in use by another tracer\n")

            replica.kill()
            replica.start().until_ready()
            assert all_gone(children)
            assert [(await live.api.user("match", user))["scores"] for user in USERS] == scores
            # One message each, and many more than the broker lets be in flight.
            await live.publish_each(copies)
            assert (await live.traced(315))["accused"] == ["mallory"]
        listed = run_tracer("events", "list", "--embedded", data, "--json")
        assert [each["event"] for each in json.loads(listed.stdout)["events"]] == ["match"]

        children = psutil.Process(replica.child.pid).children(recursive=True)
        assert replica.stop() == 0
        assert all_gone(children)
    lines = [json.loads(line) for line in replica.log.read_text().splitlines()]
    assert lines[-1]["message"] == "stopped"
    assert not any(replica.settings[name] in str(lines) for name in SECRETS)


async def test_an_embedded_server_that_dies_is_started_again(tmp_path):
    with embedded(tmp_path) as (replica, broker):
        async with Live.open(replica, broker) as live:
            await live.create()
            servers = [
                each for each in psutil.Process(replica.child.pid).children(recursive=True) if not each.children()
            ]
            for server in servers:
                server.kill()
            wait_for(lambda: replica.status("/readyz") == 503, "the loss to show")
            await eventually(live.api.ready)
            assert (await live.restream("mallory"))["accused"] == ["mallory"]
