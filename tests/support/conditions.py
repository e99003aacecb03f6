"""What the console and the alerts are told of an event."""

import redis
from prometheus_client.parser import text_string_to_metric_families

from simulator.rig.process import program
from tests.support.live import eventually


async def conditions(live, *alerts):
    """Waits until the console and the metrics both have exactly these, and returns the console's items by alert."""

    async def agree():
        families = text_string_to_metric_families((await live.http.get("/metrics")).text)
        samples = next(each.samples for each in families if each.name == "tracer_condition")
        exported = {each.labels["condition"] for each in samples if each.labels["event"] == live.event}
        shown = {need["alert"]: need for need in (await live.api.overview(live.event))["needs"]}
        return exported == set(shown) == set(alerts) and [shown]

    [shown] = await eventually(agree)
    assert all(need["text"] and need["advice"] for need in shown.values())
    return shown


async def backdate(live, field, seconds, feed=None):
    """Make a time that is stored for the event, or for the feed with this number, older."""
    program("redis-server")
    uid = (await live.api.event(live.event))["column_key"].split(":")[2]
    with redis.Redis.from_url(
        live.replica.settings["redis"], password=live.replica.settings.get("redis_password")
    ) as store:
        store.hincrbyfloat(f"tracer:{{{uid}{'' if feed is None else f'/{feed}'}}}:state", field, -seconds)
