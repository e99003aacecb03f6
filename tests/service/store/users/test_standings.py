import asyncio
from functools import partial

from simulator.rig.stores import RedisServer
from tracer_service import EventSettings
from tracer_service.service.store.catalogue import Catalogue
from tracer_service.service.store.connection.address import RedisAddress
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.users import roster, rules, standings


async def test_a_finding_that_a_worker_and_a_reader_pass_on_at_once_is_announced_once(tmp_path):
    with RedisServer(tmp_path) as server:
        db, heard = Database(RedisAddress.parse(server.url)), []
        event, _ = await Catalogue(db, bytes(32)).create("match", EventSettings(100))
        await roster.enrol(db, event, ["mallory"])
        finding = {"feed": "tv", "segment": 60, "score": 20.0, "threshold": 15.0}
        rule = partial(rules.accuse, finding=finding, pardons=0, enforce=True)
        await asyncio.gather(*(db.call("PING") for _ in range(4)))
        after = await asyncio.gather(*(standings.change(db, event, "mallory", rule, heard.append) for _ in range(4)))
        await db.close()
    assert sorted((each.disconnected, changed) for each, changed in after) == [(True, False)] * 3 + [(True, True)]
    assert [notice["type"] for notice in heard] == ["disconnect"]
