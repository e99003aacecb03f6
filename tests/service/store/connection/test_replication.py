"""With TRACER_WAIT_REPLICAS, nothing is reported as done that a failover could still undo."""

import asyncio
import itertools

import pytest

from simulator.rig.deployment import deployment
from simulator.rig.process import wait_for
from tests.faults import faults
from tests.support.live import Live, eventually
from tracer_service import ApiError, Detection

pytestmark = pytest.mark.slow


async def test_a_disconnect_outlives_a_failover_to_a_replica_that_was_cut_off(tmp_path):
    with deployment(tmp_path, "replicated-cluster") as running:
        async with Live.open(running.replicas[0], running.broker.url()) as live:
            await live.create(max_feeds=64)
            [(standings_node, _)] = faults.keys(running, "tracer:*:notices")
            for number in itertools.count():
                await live.send([Detection(0, None)], feed := f"feed-{number}")
                if faults.keys(running, f"tracer:*/{number}}}:log")[0][0] is not standings_node:
                    break
            copies = await live.copies("mallory", 1, 300)
            fault = asyncio.create_task(
                asyncio.to_thread(faults.fail_over_to_a_replica_that_was_cut_off, running, None, None)
            )
            await eventually(lambda: asyncio.sleep(0, any(each.child.poll() for each in running.stores)))
            await live.detector.publish(feed, copies)
            await fault
            assert (await live.traced(301, feed))["accused"] == ["mallory"]
            assert await live.status("mallory") == "disconnected"


async def test_a_retry_that_finds_its_work_done_still_waits_for_the_replica(tmp_path):
    with deployment(tmp_path, "managed") as running:
        replica, standby = running.replicas[0], running.stores[1]
        async with Live.open(replica, running.broker.url()) as live, live.hearing("disconnects") as heard:
            api = live.api
            await live.create()
            await api.disconnect("match", "carol")
            await heard(1)
            for event in ("ending", "doomed", "restored"):
                await api.create_event(event, {"users": 1})
            backup = b"".join([chunk async for chunk in api.backup("restored")])
            calls = {
                "disconnect": lambda: api.disconnect("match", "bob"),
                "reinstate": lambda: api.reinstate("match", "carol"),
                "enrol": lambda: api.enrol("match", ["dave"]),
                "close": lambda: api.close_event("ending"),
                "delete": lambda: api.delete_event("doomed", force=True),
                "create": lambda: api.create_event("ending", {"users": 1}),
                "restore": lambda: api.restore(backup),
            }
            standby.kill()
            for _ in range(2):
                outcomes = await asyncio.gather(*(call() for call in calls.values()), return_exceptions=True)
                statuses = [each.status if isinstance(each, ApiError) else "done" for each in outcomes]
                assert dict(zip(calls, statuses, strict=True)) == dict.fromkeys(calls, 503)
            assert replica.status("/readyz") == 503
            # A notice that a failover could take back would leave the customer blocked with nothing to undo.
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(heard(2), 0.5)

            standby.start().until_in_step()
            assert (await heard(2))[1]["user"] == "bob"
            assert replica.metric("tracer_disconnects_total") == 2
            wait_for(lambda: replica.status("/readyz") == 200, "readiness")
