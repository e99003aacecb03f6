"""Every fault once. `make faults` runs hundreds, at random."""

import asyncio
from itertools import islice
from random import Random

import pytest

from tests.faults import faults
from tests.faults.match import scripted
from tests.faults.soak import survive
from tests.support.live import embedded
from tracer_service import Detector

pytestmark = pytest.mark.slow

SETS = {
    "service": ("standalone", 1, "wald", [faults.kill_replica, faults.kill_all_mid_snapshot, faults.damage_snapshots]),
    "redis": (
        "standalone",
        1,
        "universal",
        [faults.kill_redis, faults.stall_redis, faults.fill_redis, faults.make_redis_read_only],
    ),
    "broker": ("standalone", 1, "wald", [faults.freeze_broker, faults.retain_a_detection]),
    "acl": ("standalone", 1, "universal", [faults.deny_disconnects]),
    "address": ("managed", 1, "universal", [faults.move_the_address] * 2),
    "failover": ("sentinel", 1, "wald", [faults.fail_over]),
    "replicas": (
        "cluster",
        2,
        "universal",
        [faults.pause_replica_past_its_lease, faults.kill_replica, faults.kill_redis],
    ),
}


@pytest.mark.parametrize("name", SETS)
async def test_faults_change_no_score_and_no_accusation(tmp_path, name):
    topology, replicas, scheme, struck = SETS[name]
    await survive(tmp_path, topology, struck, Random(0), scheme, replicas)


async def test_killing_the_embedded_service_loses_nothing_that_it_had_logged(tmp_path):
    with embedded(tmp_path) as (replica, broker):
        async with scripted(replica, broker, users=2_000_000) as match, Detector(broker, match.event) as detector:
            script = match.script()
            for _ in range(2):
                for step in islice(script, 90):
                    await match.publish(detector, step)
                await match.logged()
                replica.kill()
                await asyncio.to_thread(lambda: replica.start().until_ready())
            await match.check()


async def test_ingest_comes_back_to_a_full_queue_at_the_embedded_broker(tmp_path):
    await survive(tmp_path, "embedded", [faults.pause_replica_in_a_flood], Random(0))
