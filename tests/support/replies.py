"""Comparing what the API says of an event before and after a move or an upgrade."""

import pytest

from tests.support.live import USERS


async def everything(api, event):
    """All that the API tells of an event, except what belongs to the deployment."""

    def without(fields, *names):
        return {name: value for name, value in fields.items() if name not in names}

    return {
        "event": without(await api.event(event), "column_key", "undelivered", "bytes_per_feed"),
        "feeds": [without(feed, "owner") for feed in await api.feeds(event)],
        "users": [await api.user(event, user) for user in USERS],
        "pattern": await api.pattern(event, "alice", 0, 64),
        "notices": await api.notices(event),
        "revoked": await api.revocations(event),
    }


def assert_holds(found, expected, place=""):
    """Later releases may add fields, and change none."""
    if isinstance(expected, dict):
        for name, value in expected.items():
            assert name in found, f"{place}/{name} is gone"
            assert_holds(found[name], value, f"{place}/{name}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), place
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_holds(*pair, f"{place}/{index}")
    else:
        assert found == (pytest.approx(expected, abs=1e-6) if isinstance(expected, float) else expected), place
