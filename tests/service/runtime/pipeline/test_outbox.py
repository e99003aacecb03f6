import asyncio
import time
from functools import partial
from itertools import pairwise
from pathlib import Path

import pytest

from simulator.rig.deployment import deployment
from simulator.rig.process import wait_for
from tests.support.live import Live, embedded
from tests.support.receivers import AKAMAI, WEBHOOK_SECRET, RevocationList, WebhookReceiver
from tracer_service import ApiError
from tracer_service.service.runtime.embedded.servers import running_in
from tracer_service.service.runtime.replica.config import Config
from tracer_service.service.store.catalogue import Catalogue
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.users import rules, standings

pytestmark = pytest.mark.slow


def akamai_settings(akamai):
    return {f"akamai_{name}": value for name, value in (AKAMAI | {"url": akamai.url, "list_id": 7}).items()}


async def test_a_destination_that_is_down_delays_no_other_and_then_gets_everything_in_order(tmp_path):
    with WebhookReceiver().serving() as webhook, RevocationList().serving() as akamai:
        webhook.down = True
        settings = {"webhook_url": f"{webhook.url}/hook", "webhook_secret": WEBHOOK_SECRET}
        with deployment(tmp_path, **settings, **akamai_settings(akamai)) as running:
            replica = running.replicas[0]
            async with Live.open(replica, running.broker.url()) as live, live.hearing("disconnects") as heard:
                await live.create()
                await live.restream("mallory")
                bob = (await live.api.disconnect("match", "bob"))["revocation_id"]
                mallory = (await heard(2))[0]["revocation_id"]
                wait_for(lambda: akamai.revoked == {mallory, bob}, "the revocations")
                await live.api.reinstate("match", "bob")
                wait_for(lambda: akamai.revoked == {mallory}, "the reinstatement")

                wait_for(lambda: replica.metric("tracer_undelivered_notices", destination="webhook") == 4, "the gauge")
                assert replica.metric("tracer_delivery_failures_total", destination="webhook") > 0
                assert replica.metric("tracer_delivery_failures_total", destination="akamai") == 0
                with pytest.raises(ApiError, match="have not reached webhook"):
                    await live.api.delete_event("match")
                assert webhook.attempts < 15

                await live.api.close_event("match")
                replica.kill()
                webhook.down = False
                await asyncio.to_thread(replica.start)
                wait_for(lambda: replica.metric("tracer_undelivered_notices") == 0, "delivery")
                assert webhook.notices == await live.api.notices("match")
            assert "/hook" not in replica.log.read_text()


@pytest.fixture
def akamai():
    with RevocationList().serving() as revocations:
        yield revocations


@pytest.fixture
def service(akamai, tmp_path):
    with embedded(tmp_path, **akamai_settings(akamai)) as running:
        yield running


async def test_akamai_gets_a_stream_of_disconnects_within_its_rate_limit(live, akamai):
    events, users, revoked = [f"event-{number}" for number in range(10)], list("abcdefghij"), set()
    for event in events:
        await live.api.create_event(event, {"users": 10})
        await live.api.enrol(event, users)
    for user in users:
        for event in events:
            revoked.add((await live.api.disconnect(event, user))["revocation_id"])
            await asyncio.sleep(0.03)
    wait_for(lambda: akamai.revoked == revoked, "the revocations", 20)
    assert akamai.throttled == 0
    assert len(akamai.calls) < 30
    assert min(later - earlier for earlier, later in pairwise(akamai.calls)) >= 1

    # Another client of the same account has used up the limit.
    akamai.closed_until = time.time() + 5
    await live.api.reinstate(events[0], "a")
    wait_for(lambda: len(akamai.revoked) == 99, "the reinstatement", 20)
    assert akamai.throttled == 1


async def disconnect_in_the_store(live, users):
    """Thousands of requests would take a minute."""
    data = Path(live.replica.settings["embedded"])
    db = Database(running_in(data, Config.model_construct()).redis_address())
    event = await Catalogue(db, bytes.fromhex(live.replica.settings["master_key"])).find(live.event)
    rule = partial(rules.disconnect, note="")
    await asyncio.gather(*(standings.change(db, event, user, rule, lambda notice: None) for user in users))
    await db.close()


async def test_a_reinstatement_passes_any_number_of_additions_that_a_full_list_refuses(live, akamai):
    akamai.limit, crowd = 1, [str(number) for number in range(5100)]
    await live.create(enrol=["alice", *crowd], users=6000)
    alice = (await live.api.disconnect(live.event, "alice"))["revocation_id"]
    wait_for(lambda: akamai.revoked == {alice}, "the list to fill")
    await disconnect_in_the_store(live, crowd)
    await live.api.reinstate(live.event, "alice")
    wait_for(lambda: alice not in akamai.revoked, "the removal", 20)
    assert (await live.api.event(live.event))["undelivered"]["akamai"] >= len(crowd)

    await live.api.reinstate(live.event, "0")
    akamai.limit = 50_000
    wait_for(lambda: live.replica.metric("tracer_undelivered_notices") == 0, "delivery")
    assert akamai.revoked == set(await live.api.revocations(live.event))
