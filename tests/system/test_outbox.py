import asyncio

import pytest

from simulator.rig.deployment import deployment
from simulator.rig.process import wait_for
from tests.support.live import Live
from tests.support.receivers import AKAMAI, WEBHOOK_SECRET, RevocationList, WebhookReceiver
from tracer_service import ApiError


async def test_a_destination_that_is_down_delays_no_other_and_then_gets_everything_in_order(tmp_path):
    with WebhookReceiver().serving() as webhook, RevocationList().serving() as akamai:
        webhook.down = True
        settings = {"webhook_url": f"{webhook.url}/hook", "webhook_secret": WEBHOOK_SECRET}
        settings |= {f"akamai_{name}": value for name, value in (AKAMAI | {"url": akamai.url, "list_id": 7}).items()}
        with deployment(tmp_path, **settings) as running:
            replica = running.replicas[0]
            async with Live.open(replica, running.broker.url()) as live, live.hearing("disconnects") as heard:
                await live.create()
                await live.restream("mallory")
                bob = (await live.api.disconnect("match", "bob"))["revocation_id"]
                mallory = (await heard(2))[0]["revocation_id"]
                wait_for(lambda: akamai.revoked == {mallory, bob}, "the revocations")
                await live.api.reinstate("match", "bob")
                wait_for(lambda: akamai.revoked == {mallory}, "the reinstatement")

                assert replica.metric("tracer_undelivered_notices", destination="webhook") == 4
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
