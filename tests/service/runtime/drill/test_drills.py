"""Drills and recordings in the service, with the test in the part of the watcher."""

import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support.live import eventually
from tests.support.schemes import VARIANTS
from tracer_service import Detection
from tracer_service.protocol.tokens import holder_in
from tracer_service.service.runtime.drill import account, links
from tracer_service.service.runtime.drill.account import Trace
from tracer_service.service.runtime.drill.links import Facts
from tracer_service.service.runtime.drill.runner import is_due
from tracer_service.service.store.event import Event
from tracer_service.service.store.sources.drills import Drill, Drills, Plan
from tracer_service.service.store.sources.tasks import Progress
from tracer_service.tracing.code.keyed import KeyedCode
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import EventSettings

DRILL = Drill("0123456789ab", "ann", 0.0)


def event_with(**settings):
    scheme = build_scheme(EventSettings(**{"users": 1000, "max_colluders": 3} | settings))
    return Event(
        "final", "uid", "2026-01-01T00:00:00Z", scheme, bytes(32), "", KeyedCode(bytes(32), 1000, scheme.biases)
    )


@pytest.mark.parametrize(
    "settings",
    [*(VARIANTS[name] for name in ("universal", "universal-1", "wald", "tardos")), {"variants": 4}, {"users": 10**8}],
    ids=str,
)
def test_the_test_account_is_traced_by_its_own_symbols_and_by_no_users(settings):
    event, segments = event_with(**settings), np.arange(5000, 5400)
    own = account.code_of(event, DRILL)
    assert np.array_equal(own.biases(segments), event.code.biases(segments))
    for code, is_caught in ((own, True), (event.code, False), (account.code_of(event, replace(DRILL, id="b")), False)):
        read = list(map(Detection, segments.tolist(), code.rows([0], segments)[0].tolist()))
        trace = account.trace(event, DRILL, read + read[:9])
        assert (trace.scored, bool(trace.finding), trace.matching == 400) == (400, is_caught, is_caught)


WORKING = Progress("w", "reading", "", 9, 9, 200)
CAUGHT = Trace(30, 30, "finding")
STOPPED = {
    "watcher": (Facts(Progress(), Trace(), 2), "no watcher"),
    "edge": (Facts(Progress("w", "refused", "", edge_status=401), Trace(), 2), "401; do the edge and the service"),
    "video": (Facts(Progress("w", "refused", "a host answers 503", edge_status=200), Trace(), 2), "503"),
    "mark": (Facts(Progress("w", "no-mark", edge_status=200), Trace(), 2, {}, "not marked"), "not marked"),
    "broker": (Facts(WORKING, Trace(), 2), "same broker"),
    "trace": (Facts(WORKING, Trace(5, 5), 2), "no more segments"),
    "refusal": (Facts(replace(WORKING, edge_status=403), CAUGHT, 2), "still gives it video"),
    "notice": (
        Facts(replace(WORKING, edge_status=403, phase="refused"), CAUGHT, 2, {"webhook": "500"}),
        "webhook: 500",
    ),
}


@pytest.mark.parametrize("link", links.LINKS)
def test_a_link_that_stops_is_waited_for_and_then_named(link):
    (facts, cause), drill = STOPPED[link], replace(DRILL, notice=1)
    if facts.progress.edge_status == 403:
        drill = links.advanced(drill, Facts(WORKING, Trace(), 2), 0.5)
    drill = links.advanced(drill, facts, 1.0)
    assert (list(drill.passed), drill.finished) == (list(links.LINKS)[: list(links.LINKS).index(link)], None)
    drill = links.advanced(drill, facts, 100.0)
    assert (drill.failed, drill.finished, cause in drill.cause) == (link, 100.0, True)


def test_a_403_from_before_the_disconnect_is_no_refusal():
    facts = Facts(replace(WORKING, edge_status=403, phase="refused"), CAUGHT, 2)
    assert "refusal" not in links.advanced(replace(DRILL, passed={"watcher": 0, "edge": 0}), facts, 1).passed


async def tasks(live, reports=(), name="w"):
    async with live.replica.client("watcher") as watcher:
        found = await watcher.watcher_tasks(f"{live.event}-{name}", [live.event], list(reports))
    return found["tasks"]


async def test_a_subscribers_copy_under_a_drills_name_accuses_nobody_and_the_drill_repeats(live):
    await live.create()
    await live.move_head(400)
    await live.api.set_drill_plan(live.event, url="https://edge.example", every_seconds=10)
    [task] = await eventually(lambda: tasks(live))
    assert await tasks(live, name="second") == []
    assert task["url"].endswith(f"/{live.event}/master.m3u8")
    assert holder_in(task["url"]).row is None
    await live.detector.publish(task["feed"], await live.copies("mallory", 0, 300))

    async def failed():
        await tasks(live, [{"id": task["id"], "phase": "reading", "read": 300, "edge_status": 200}])
        return [each for each in (await live.api.drills(live.event))["drills"] if each["state"] == "failed"]

    [drill] = await eventually(failed)
    assert (drill["by"], "were the test account's variant" in drill["cause"]) == ("(schedule)", True)
    await live.detector.publish(task["feed"], await live.copies("mallory", 300, 100))
    await live.restream("bob", count=5)
    described = await live.api.event(live.event)
    assert (described["feeds"], described["disconnected"], await live.status("mallory")) == (["tv"], 0, "active")
    assert (await live.http.get(live.path("/revocations"))).json()["revoked"] == [holder_in(task["url"]).revocation_id]


def test_a_drill_repeats_after_its_pause_and_only_while_the_stream_is_on_air():
    plan, on_air = Plan("https://edge.example", every_seconds=600), SimpleNamespace(closed=None, head_moved=1.0)
    old, recent = (replace(DRILL, finished=time.time() - age) for age in (700, 100))
    assert is_due(Drills(plan, []), on_air) and is_due(Drills(plan, [old]), on_air)
    assert not any(is_due(Drills(plan, [old, each]), on_air) for each in (recent, DRILL))
    assert not is_due(Drills(replace(plan, every_seconds=None), [old]), on_air)
    assert not is_due(Drills(plan, [old]), SimpleNamespace(closed=None, head_moved=None))


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ("https://e.example/", "https://e.example/{token}/EVENT/master.m3u8"),
        ("https://e.example/tv/EVENT/manifest.mpd", "https://e.example/tv/{token}/EVENT/manifest.mpd"),
        (f"https://e.example/{'A' * 200}/EVENT/live.m3u8", "https://e.example/{token}/EVENT/live.m3u8"),
        ("https://e.example/EVENT/a.m3u8?t={token}", "https://e.example/EVENT/a.m3u8?t={token}"),
    ],
)
async def test_the_edges_address_may_be_given_in_any_form(given, stored, live):
    await live.create()
    plan = await live.api.set_drill_plan(live.event, url=given.replace("EVENT", live.event))
    assert plan["url"] == stored.replace("EVENT", live.event)


async def test_an_operator_starts_drills_but_cannot_say_where_they_play(live):
    await live.create()
    token = (await live.api.add_operator(f"{live.event}@example.org", "operator"))["token"]
    as_operator = {"Authorization": f"Bearer {token}"}
    assert "an admin must first" in (await live.http.post(live.path("/drills"), headers=as_operator)).text
    refused = await live.http.put(live.path("/drill-plan"), json={"url": "http://e.example"}, headers=as_operator)
    await live.api.set_drill_plan(live.event, url="http://e.example")
    first, second = [(await live.http.post(live.path("/drills"), headers=as_operator)).json() for _ in range(2)]
    assert (refused.status_code, first["state"], first["id"]) == (403, "running", second["id"])
