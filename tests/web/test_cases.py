"""The routes behind the console's lists."""

from types import SimpleNamespace

from simulator.rig.stores import RedisServer
from tracer_service import EventSettings
from tracer_service.runtime.queries.ledger import Ledger
from tracer_service.store.catalogue import Catalogue
from tracer_service.store.connection.address import RedisAddress
from tracer_service.store.connection.database import Database
from tracer_service.store.users import roster, rules, standings


async def test_a_bulk_confirmation_disconnects_suspects_and_nobody_else(live):
    await live.create(mode="observe")
    await live.restream("mallory")
    assert [each["user"] for each in (await live.api.suspects(live.event))["cases"]] == ["mallory"]
    reply = await live.api.confirm_many(live.event, ["alice", "mallory", "nobody"], "seen on air")
    assert (reply["confirmed"], list(reply["refused"])) == (["mallory"], ["alice", "nobody"])
    assert await live.status("alice") == "active"
    await live.api.reinstate(live.event, "mallory", "password changed")

    history = (await live.api.history(live.event, "mallory"))["notices"]
    assert [each.get("note") for each in history] == [None, "seen on air", "password changed"]
    assert await live.api.suspects(live.event) == {"cases": [], "total": 0}
    assert [each["status"] for each in (await live.api.disconnects(live.event, q="TV"))["cases"]] == ["active"]


async def test_a_search_goes_through_the_whole_roster_a_page_at_a_time(live):
    users = [f"User.{number}%" for number in range(12_000)]
    await live.create(users, users=12_000)
    found, start = [], 0
    while start is not None:
        page = await live.api.search(live.event, "77%", start)
        found, start = found + [each["user"] for each in page["users"]], page["next"]
    assert found == [user for user in users if "77%" in user]
    assert len((await live.api.search(live.event, "user.1199"))["users"]) == 11


async def test_the_ledger_forgets_notices_that_a_failover_took_back(tmp_path):
    with RedisServer(tmp_path) as server:
        db, ledger = Database(RedisAddress.parse(server.url)), Ledger()
        event, _ = await Catalogue(db, bytes(32)).create("match", EventSettings(100))
        await roster.enrol(db, event, ["ann", "bob"])
        for user in ("ann", "bob"):
            await standings.change(db, event, user, lambda current: rules.disconnect(current, ""), lambda _: None)
            await ledger.catch_up(SimpleNamespace(db=db), event)
            assert ledger.cut_off == {user}
            await db.call("RPOP", event.keys.notices)
        await db.close()
