"""The routes behind the console's lists."""

import csv
import json
from types import SimpleNamespace

import pytest

from simulator.rig.stores import RedisServer
from tracer_service import ApiError, EventSettings
from tracer_service.service.runtime.queries.ledger import Ledger
from tracer_service.service.store.catalogue import Catalogue
from tracer_service.service.store.connection.address import RedisAddress
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.users import roster, rules, standings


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


async def test_each_disconnect_has_its_own_evidence_and_says_whether_it_was_undone(live):
    api, event = live.api, live.event
    await live.create()
    await live.restream("mallory", 0, 150)
    stolen = await api.reinstate(event, "mallory", "a stolen password")
    await live.restream("mallory", 200, 200)
    assert (stolen["accused"], (await api.history(event, "mallory"))["accused"]) == (False, True)
    await api.reinstate(event, "mallory", "once more")
    by_hand = await api.disconnect(event, "mallory", "unpaid")
    assert (by_hand["accused"], by_hand["finding"]["feed"]) == (False, "tv")
    await api.disconnect(event, "bob")
    await api.reinstate(event, "bob")

    first, second, manual, _ = live.cli_json("accusations", event)["accusations"]
    for case in (first, second):
        evidence = await api.evidence(event, "mallory", sequence=case["sequence"])
        assert evidence["verdict"]["segment"] == case["segment"]
    assert first["segment"] < 150 < second["segment"]
    for sequence, cause in ((manual["sequence"], "rests on no evidence"), (99, "has no notice")):
        with pytest.raises(ApiError, match=cause):
            await api.evidence(event, "mallory", sequence=sequence)
    exported = live.cli("evidence", event, "mallory", "--sequence", first["sequence"])
    assert json.loads(exported.stdout)["verdict"]["segment"] == first["segment"]
    assert "set aside" in exported.stderr

    rows = list(csv.DictReader(live.cli("accusations", event, "--csv").stdout.splitlines()))
    assert [(row["status"], bool(row["reinstated"]), row["reinstatement_note"]) for row in rows] == [
        ("disconnected", True, "a stolen password"),
        ("disconnected", True, "once more"),
        ("disconnected", False, ""),
        ("active", True, ""),
    ]
    assert first["reinstated"] in live.cli("accusations", event).stdout
