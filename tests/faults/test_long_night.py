"""Parking, promotion, growth and trimming, amid faults, give what an undisturbed run gives."""

import asyncio
import json
from functools import partial
from random import Random

import pytest

from simulator.live.match import with_retries
from simulator.rig.deployment import deployment
from tests.faults import faults
from tests.support.live import Live, eventually
from tracer_service import ApiError, Detection, EventSettings, verify
from tracer_service.tracing.code.keyed import KeyedCode
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.history.milestones import Demoted, Promoted, milestone_from_dict
from tracer_service.tracing.schemes import build_scheme

SETTINGS = {"users": 2000, "max_feeds": 1000, "max_colluders": 3, "delay_segments": 2, "segment_seconds": 0.1}
GROWTH = {"users": 9000, "delay_segments": 4}
# Who restreams, and for how long. Nobody's segments are noise, and 12 is never cut off at the edge.
BEFORE = [([0], 150), ([1, 2, 3, 4, 5], 500)]
AFTER = [([1, 2, 3, 4, 5], 1200), ([8999], 200), ([10], 200), ([11], 200), ([], 700), ([12], 10_000), ([13], 200)]


def parking(running, chance, match):
    faults.wait_for(lambda: not faults.keys(running, "tracer:*:lease"), "the feed to be parked")


def losing_snapshots(running, chance, match):
    for replica in running.replicas:
        replica.kill()
    for server, key in faults.keys(running, "tracer:*:snapshot"):
        server.client.delete(key)
    for replica in running.replicas:
        replica.start()


FAULTS = {
    "standalone": {2: parking, 4: faults.kill_replica, 5: losing_snapshots, 9: faults.kill_redis, 17: parking},
    "cluster": {3: faults.kill_replica, 12: parking, 30: faults.stop_replica},
}


def script(patterns, stretches, first):
    chance, detections = Random(first), []
    for rows, count in stretches:
        for segment in range(first + len(detections), first + len(detections) + count):
            shown = patterns[chance.choice(rows)][segment] if rows else chance.getrandbits(1)
            detections.append(Detection(segment, None if chance.random() < 0.02 else shown))
    return detections


@pytest.mark.slow
@pytest.mark.parametrize("topology", FAULTS)
async def test_a_long_night_with_faults_leaves_the_same_milestones(tmp_path, topology):
    replicas = 1 if topology == "standalone" else 2
    with deployment(tmp_path, topology, replicas, snapshot_seconds=0.02, park_seconds=0.5) as running:
        async with Live.open(running.replicas[0], running.broker.url()) as live:
            await live.create(map(str, range(2000)), **SETTINGS, retention_hours=1e-4)
            rows = {row for rows, _ in BEFORE + AFTER for row in rows}
            patterns = {row: await live.api.pattern("match", str(row), 0, 14_000) for row in rows if row < 2000}
            sent = script(patterns, BEFORE, 0)
            await live.send(sent)
            await live.http.patch(live.path(), json=GROWTH)
            await live.api.enrol("match", map(str, range(9000)))
            patterns[8999] = await live.api.pattern("match", "8999", 0, 14_000)
            later, chance = script(patterns, AFTER, len(sent)), Random(0)
            for number, first in enumerate(range(0, len(later), 300)):
                await live.detector.publish("tv", later[first : first + 300])
                if fault := FAULTS[topology].get(number):
                    await asyncio.to_thread(fault, running, chance, None)

            async def all_traced():
                view = await live.api.feed("match", "tv")
                return view["scored"] + view["tainted"] + view["erased"] == len(sent + later)

            await eventually(all_traced, 120)
            await with_retries(partial(live.api.close_event, "match"))
            key = await live.api.key("match")
            expected = undisturbed(key, sent, later)
            [(server, milestones)] = faults.keys(running, "tracer:*:marks")
            assert [
                milestone_from_dict(json.loads(each)) for each in server.client.lrange(milestones, 0, -1)
            ] == expected
            assert {Promoted, Demoted} <= set(map(type, expected))

            async def trimmed():
                chapters = len(faults.keys(running, "tracer:*:journal*"))
                return server.client.xlen(milestones[:-5] + b"log") == 1 and chapters < len(sent + later) // 2048

            await eventually(trimmed)
            with pytest.raises(ApiError, match="retention has trimmed"):
                await live.api.replay_log("match", "tv")
            backup = b"".join([chunk async for chunk in live.api.backup("match")])
            await live.api.delete_event("match")
            await live.api.restore(backup)
            assert (await live.api.feed("match", "tv"))["backlog"] == 0
            accused = [each["user"] for each in await live.api.accusations("match")]
            assert rows - {1, 2, 3, 4, 5} < set(map(int, accused)) <= rows
            for user in accused:
                assert verify(await live.api.evidence("match", user), key).user == user
                assert (await live.api.user("match", user))["scores"].keys() == {"tv"}
            recent = (await live.http.get(live.path("/feeds/tv?recent=true"))).json()
            assert (recent["accused"], recent["catches"]) == (["13"], len(accused))
            chart = await live.api.paths("match", "tv")
            assert chart["first"] <= chart["times"][0][0] < chart["times"][-1][0] == chart["places"] - 1


def undisturbed(key, before, after):
    scheme = build_scheme(EventSettings(**SETTINGS))
    tracer, milestones = FeedTracer(scheme, KeyedCode(key, SETTINGS["users"], scheme.biases)), []
    for detection in before + after:
        if detection is after[0]:
            tracer.change(GROWTH)
            tracer.enrolled = GROWTH["users"]
        tracer.detect(detection)
        milestones += tracer.history.milestones_since(len(milestones))
    return milestones
