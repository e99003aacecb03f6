"""A webhook that refuses some users' notices."""

import asyncio
import json

import pytest

from simulator.rig.deployment import deployment
from simulator.rig.process import wait_for
from tests.support.live import eventually, run_tracer
from tests.support.receivers import WEBHOOK_SECRET, WebhookReceiver
from tracer_service import ApiError

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def webhook():
    with WebhookReceiver().serving() as receiver:
        yield receiver


@pytest.fixture(scope="module")
def running(webhook, tmp_path_factory):
    settings = {"webhook_url": webhook.url, "webhook_secret": WEBHOOK_SECRET}
    with deployment(tmp_path_factory.mktemp("stuck"), webhook_notices="disconnect, reinstatement", **settings) as up:
        yield up


@pytest.fixture
def service(running, webhook):
    webhook.notices.clear()
    webhook.statuses.clear()
    return running.replicas[0], running.broker.url()


def received(webhook):
    return [(notice["type"], notice["user"]) for notice in webhook.notices]


async def nothing_owed(live):
    return (await live.api.event(live.event))["undelivered"]["webhook"] == 0


async def test_a_refused_notice_holds_up_only_its_own_user_and_is_shown_and_retried(live, webhook):
    webhook.statuses["bob"] = 404
    await live.create()
    await live.api.disconnect(live.event, "bob")
    await live.api.disconnect(live.event, "alice")
    await live.api.reinstate(live.event, "bob")
    await live.api.disconnect(live.event, "carol")
    wait_for(lambda: len(webhook.notices) == 2, "the other users' notices", 10)

    async def all_offered():
        return (await live.api.event(live.event))["undelivered"]["webhook"] == 2

    await eventually(all_offered)
    # A new sender goes on from the same place.
    live.replica.stop()
    await asyncio.to_thread(lambda: live.replica.start().until_ready())
    [stuck] = live.cli_json("notices", "stuck", live.event)["stuck"]
    assert (stuck["user"], stuck["type"], stuck["waiting"]) == ("bob", "disconnect", 1)
    assert (stuck["destination"], "answered 404" in stuck["cause"]) == ("webhook", True)
    [need] = (await live.http.get(live.path("/overview"))).json()["needs"]
    assert (need["kind"], "answered 404" in need["advice"]) == ("stuck", True)
    again = live.cli("notices", "retry", live.event)
    assert (again.returncode, "answered 404" in again.stdout, "still stuck" in again.stderr) == (1, True, True)

    webhook.statuses.clear()
    assert (await live.api.retry_notices(live.event, "webhook", ["other"]))["not_stuck"] == ["other"]
    assert live.cli("notices", "retry", live.event).returncode == 0
    await eventually(lambda: nothing_owed(live))
    assert received(webhook) == [
        ("disconnect", "alice"),
        ("disconnect", "carol"),
        ("disconnect", "bob"),
        ("reinstatement", "bob"),
    ]


async def test_a_dropped_notice_is_never_sent_and_frees_the_one_behind_it(live, webhook, running):
    webhook.statuses["bob"] = 500
    await live.create()
    await live.api.disconnect(live.event, "bob")
    await live.api.reinstate(live.event, "bob")
    [stuck] = await eventually(lambda: live.api.stuck_notices(live.event))

    # The stored form, which later versions must read.
    [key] = running.store.client.keys("tracer:*:stuck:webhook")
    stored = running.store.client.hgetall(key)
    assert (stored.keys(), stored[b"format"]) == ({b"format", b"revision", b"next", b"user:bob"}, b"1")
    assert list(json.loads(stored[b"user:bob"])) == ["places", "id", "cause", "attempts", "since", "tried", "due"]

    async with live.replica.client("read") as reader:
        with pytest.raises(ApiError, match="may not"):
            await reader.drop_notices(live.event, "webhook", [stuck["id"]])
    with pytest.raises(ApiError, match="no destination 'akamai'"):
        await live.api.drop_notices(live.event, "akamai", [stuck["id"]])
    assert "is not stuck" in live.cli("notices", "drop", live.event, stuck["id"], "mistyped").stderr
    assert live.cli_json("notices", "drop", live.event, stuck["id"]) == {"dropped": [stuck["id"]]}
    webhook.statuses.clear()
    await eventually(lambda: nothing_owed(live))
    assert received(webhook) == [("reinstatement", "bob")]
    assert stuck["id"] in [notice["id"] for notice in await live.api.notices(live.event)]
    assert running.store.client.keys("tracer:*:stuck:*") == []


async def test_a_notice_that_looks_like_an_outage_is_set_aside_in_the_end(live, webhook):
    webhook.statuses["bob"] = 504
    await live.create()
    await live.api.disconnect(live.event, "bob")
    await live.api.disconnect(live.event, "alice")
    wait_for(lambda: received(webhook) == [("disconnect", "alice")], "the other user's notice", 40)
    assert [each["user"] for each in await live.api.stuck_notices(live.event)] == ["bob"]


async def test_a_webhook_gets_only_the_kinds_that_it_takes(live, webhook):
    await live.create(mode="observe")
    await live.restream("mallory")
    await eventually(lambda: live.api.notices(live.event, 1))
    await live.api.confirm(live.event, "mallory")
    await eventually(lambda: nothing_owed(live))
    assert received(webhook) == [("disconnect", "mallory")]


def test_an_unknown_kind_of_notice_is_refused_at_the_start():
    result = run_tracer("serve", webhook_notices="disconnects")
    assert "TRACER_WEBHOOK_NOTICES: 'disconnects' is not one of creation, disconnect," in result.stderr
