"""Listing and searching more bans than Redis gives in one page."""

import json

import pytest

from simulator.rig.deployment import deployment
from tests.support.live import Live
from tracer_service.service.store import keys


@pytest.mark.slow
async def test_they_are_listed_oldest_first_and_searched_by_name(tmp_path):
    users = [f'{at * 7919 % 5000} "time": "Zoë\n' for at in range(5000)]
    bans = [
        {"user": user, "time": f"2026-01-01T00:00:00.{at:04}Z", "by": "ann", "note": ""}
        for at, user in enumerate(users)
    ]
    with deployment(tmp_path) as running:
        running.store.client.hset(keys.BANS, mapping={each["user"]: json.dumps(each) for each in bans})
        async with Live.open(running.replicas[0], running.broker.url()) as live:
            assert await live.api.bans() == bans
            found = (await live.http.get("/v1/search", params={"q": '7"time":"zoe'})).json()["users"]
    assert [each["user"] for each in found] == sorted(each for each in users if '7 "' in each)[:20]
    assert all(each["banned"] for each in found)
