"""Every stored format opens from its fixture."""

import gzip
import json
from pathlib import Path

import pytest

from simulator.rig.deployment import deployment
from tests.support.live import Live
from tests.support.replies import assert_holds, everything
from tracer_service import verify

FIXTURES = Path(__file__).parent.parent / "fixtures"
MASTER_KEY = "0" * 64
EVENTS = {"format-1": "fixture", "format-2": "fixture-2", "revision-2": "fixture-revision-2", "format-3": "fixture-3"}


def stored(version, name):
    content = (FIXTURES / f"{version}.{name}").read_bytes()
    return gzip.decompress(content) if name.endswith(".gz") else content


async def check_stored_event(live, version):
    found = await everything(live.api, live.event)
    # The test's broker is new, so it rightly lacks the session that the stored data knows of.
    found["event"]["refusals"] = [each for each in found["event"]["refusals"] if each["reason"] != "lost_session"]
    assert_holds(found, json.loads(stored(version, "expected.json")))
    for feed in await live.api.feeds(live.event):
        assert (await live.api.replay_log(live.event, feed["feed"]))["agrees_with_record"]
    assert (await live.restream("carol", 200, 150))["accused"] == ["carol"]
    await live.api.close_event(live.event)
    evidence = json.loads(stored(version, "evidence.json"))
    assert evidence["version"] == (1 if version == "format-1" else 2)
    assert verify(evidence, await live.api.key(live.event)).user == "mallory"


@pytest.mark.parametrize("version", EVENTS)
async def test_a_backup_opens(service, version):
    async with Live.open(*service, event=EVENTS[version]) as live:
        await live.api.restore(stored(version, "backup.gz"), MASTER_KEY)
        await check_stored_event(live, version)


@pytest.mark.parametrize("version", EVENTS)
async def test_the_data_in_redis_opens(tmp_path, version):
    with deployment(tmp_path, replicas=0, master_key=MASTER_KEY) as running:
        for key, dumped in json.loads(stored(version, "redis.json.gz")).items():
            running.store.client.restore(key, 0, bytes.fromhex(dumped))
        async with Live.open(running.add_replica(), running.broker.url(), EVENTS[version]) as live:
            await check_stored_event(live, version)
