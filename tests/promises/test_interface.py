"""A release's routes, flags, metrics, library names, variables and topics may be added to, and never taken from."""

import json
from pathlib import Path

import pytest

from tests.promises.interface import describe
from tests.support.releases import FIRST, RELEASES

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASED = {commit: json.loads((FIXTURES / f"interface-{commit}.json").read_text()) for commit in RELEASES}
FINDING = "id type event user feed segment score threshold time cause sequence revocation_id"
TOPICS = {
    "created": "id type event settings commitment time",
    "suspects": FINDING,
    "disconnects": FINDING,
    "reinstatements": "id type event user time note sequence revocation_id",
    "rejected": "event reason cause count time topic",
}


def breaks(released, current):
    for name, was in released.items():
        if (now := current.get(name)) is None:
            yield f"{name} is gone"
            continue
        if lost := set(was.get("names", ())) - set(now.get("names", ())):
            yield f"{name} has lost {sorted(lost)}"
        if was.get("ordered", []) != now.get("ordered", [])[: len(was.get("ordered", ()))]:
            yield f"{name} takes its arguments in another order"
        if was and (demanded := set(now.get("required", ())) - set(was["required"])):
            yield f"{name} now requires {sorted(demanded)}"


async def test_released_routes_flags_settings_metrics_and_library_names_remain(live):
    await live.create()
    await live.restream("mallory", count=10)
    current = describe(live.replica.url)
    assert {commit: list(breaks(RELEASED[commit], current)) for commit in RELEASES} == {
        commit: [] for commit in RELEASES
    }


@pytest.mark.parametrize(
    "changed",
    [None, {"names": []}, {"ordered": ["self", "segment", "feed"]}, {"required": ["confidence"]}],
)
def test_each_kind_of_break_is_noticed(changed):
    released = RELEASED[FIRST]
    entry = changed and released["Tracer.detect"] | changed
    assert len(list(breaks(released, released | {"Tracer.detect": entry}))) == 1


@pytest.mark.parametrize("topic", TOPICS)
async def test_released_topics_keep_their_names_and_fields(live, topic):
    async with live.hearing(topic) as heard:
        await live.create(mode="observe")
        await live.publish_raw("head", {"segment": 300})
        copies = await live.copies("mallory", 0, 300)
        await live.publish_raw("detections/tv", [{"segment": each.segment, "symbol": each.symbol} for each in copies])
        await live.traced(300)
        await live.api.confirm(live.event, "mallory")
        await live.api.reinstate(live.event, "mallory")
        await live.publish_raw("detections/tv", b"?")
        assert set(TOPICS[topic].split()) <= set((await heard(1))[0])
    assert (await live.api.event(live.event))["head"] == 300
