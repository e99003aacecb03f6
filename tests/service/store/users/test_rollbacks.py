"""A row that may have been issued is never issued again, whatever a restore, a power cut or a failover forgets."""

import asyncio
import shutil

import pytest

from simulator.rig import stores
from simulator.rig.deployment import deployment
from simulator.rig.stores import RedisServer
from tests.support.live import USERS, Live, eventually
from tracer_service import ApiError, EventSettings
from tracer_service.service.store.catalogue import Catalogue
from tracer_service.service.store.connection.address import RedisAddress
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import Conflict
from tracer_service.service.store.users import roster, standings


async def backup_of(live):
    return b"".join([chunk async for chunk in live.api.backup(live.event)])


async def put_back(live, backup, **options):
    await live.api.delete_event(live.event, force=True)
    return await live.api.restore(backup, **options)


async def row_of_new(live, user):
    await live.api.enrol(live.event, [user])
    return (await live.api.user(live.event, user))["row"]


@pytest.mark.slow
async def test_a_viewer_who_enrols_after_a_restore_is_not_cut_off_for_a_forgotten_pirate(live):
    await live.create(epsilon=1e-9)
    backup = await backup_of(live)
    await live.api.enrol(live.event, ["pirate"])
    restream = await live.copies("pirate", 0, 200)
    await put_back(live, backup)
    await live.api.enrol(live.event, ["honest"])
    feed = await live.send(restream)
    assert await live.api.accusations(live.event) == []
    assert feed["accused"] == ["(forgotten user of row 4)"]

    event = await live.api.event(live.event)
    assert (event["enrolled"], event["users"], event["enrolment_stopped"]) == (5, 196, None)
    assert (await live.restream("honest", 300, 250, "second"))["accused"] == ["honest"]
    listed = await live.api.roster(live.event, 3)
    assert (listed["users"], listed["rows"]) == (["mallory", "honest"], [3, 100])
    await put_back(live, await backup_of(live))
    assert [(await live.api.user(live.event, user))["row"] for user in ("mallory", "honest")] == [3, 100]
    assert (await live.api.replay_log(live.event, "second"))["agrees_with_record"]


async def test_a_notice_after_a_restore_never_has_the_id_of_one_that_was_forgotten(live):
    """A receiver drops a notice whose id it has seen, and would leave the pirate watching."""
    await live.create()
    backup, ids = await backup_of(live), set()
    for _ in range(3):
        await live.api.disconnect(live.event, "mallory")
        ids.add((await live.api.accusations(live.event))[0]["id"])
        await put_back(live, backup)
    assert len(ids) == 3


async def test_growth_since_the_backup_and_a_second_restore_reuse_no_row(live):
    await live.create(users=5, enrolment="on-token")
    backup = await backup_of(live)
    await live.api.change_event(live.event, users=50)
    await live.api.enrol(live.event, map(str, range(30)))
    rows = [33]
    for user in ("first", "second"):
        await put_back(live, backup)
        await live.api.token(live.event, user)
        rows.append((await live.api.user(live.event, user))["row"])
    assert rows == [33, 50, 51]


@pytest.mark.parametrize("scheme", [{"scheme": "wald"}, {"revision": 1}], ids=str)
async def test_a_scheme_that_cannot_grow_enrols_nobody_until_the_operator_says_how_many_were_lost(live, scheme):
    await live.create(**scheme)
    backup = await backup_of(live)
    assert "--enrolled-since 0" in (await put_back(live, backup))["enrolment_stopped"]
    with pytest.raises(ApiError, match=r"restored from a backup.*tracer roster resume") as refusal:
        await live.api.enrol(live.event, ["dave"])
    assert (refusal.value.status, await live.api.enrol(live.event, USERS)) == (409, 0)
    assert await live.api.token(live.event, "alice")
    assert (await live.api.resume_enrolment(live.event, 0))["changed"]
    assert not (await live.api.resume_enrolment(live.event, 0))["changed"]
    assert await row_of_new(live, "dave") == 4

    with pytest.raises(ApiError, match="at least 1"):
        await put_back(live, backup, enrolled_since=0)
    assert (await live.api.restore(backup, enrolled_since=10))["enrolment_stopped"] is None
    assert await row_of_new(live, "erin") == 14


@pytest.mark.slow
async def test_the_commands_say_that_enrolment_has_stopped_and_resume_it(live, tmp_path):
    await live.create(scheme="wald")
    (file := tmp_path / "event.backup").write_bytes(await backup_of(live))
    await live.api.delete_event(live.event)
    assert "tracer roster resume" in live.cli("restore", file).stderr
    assert live.cli_json("roster", "resume", live.event, "--enrolled-since", 2)["next_row"] == 6


async def enrol_in_a_new_process(url, user, replicas=0, **settings):
    """The user's row. This process remembers nothing, like a tracer that lost power together with Redis."""
    db = Database(RedisAddress.parse(url), replicas)
    try:
        event, _ = await Catalogue(db, bytes(32)).create("match", EventSettings(100, **settings))
        await roster.enrol(db, event, [user])
        return (await standings.look_up(db, event, user))[0].row
    finally:
        await db.close()


def save_disk(server):
    return shutil.copytree(server.directory / "appendonlydir", server.directory / "saved")


def restart_from(server, saved):
    server.kill()
    shutil.copytree(saved, server.directory / "appendonlydir", dirs_exist_ok=True)
    server.start()


@pytest.mark.parametrize("scheme", ["universal", "wald"])
async def test_a_power_cut_that_loses_the_last_second_reuses_no_row(tmp_path, scheme):
    with RedisServer(tmp_path, "--appendfsync", "everysec") as server:
        await enrol_in_a_new_process(server.url, "alice", scheme=scheme)
        saved = save_disk(server)
        assert await enrol_in_a_new_process(server.url, "pirate", scheme=scheme) == 1
        restart_from(server, saved)
        if scheme == "wald":
            with pytest.raises(Conflict, match="Redis restarted"):
                await enrol_in_a_new_process(server.url, "honest", scheme=scheme)
        else:
            assert await enrol_in_a_new_process(server.url, "honest") == 100


async def test_a_restart_of_a_redis_that_syncs_every_write_skips_nothing(tmp_path):
    with RedisServer(tmp_path) as server:
        await enrol_in_a_new_process(server.url, "alice")
        server.kill()
        server.start()
        assert await enrol_in_a_new_process(server.url, "bob") == 1


@pytest.mark.parametrize(("awaited", "row"), [(0, 100), (1, 1)])
async def test_a_failover_skips_rows_unless_writes_waited_for_the_replica(tmp_path, awaited, row):
    with stores.managed(tmp_path) as pair:
        await enrol_in_a_new_process(pair.url, "alice", awaited)
        await asyncio.to_thread(pair.switch)
        assert await enrol_in_a_new_process(pair.url, "bob", awaited) == row


@pytest.mark.slow
async def test_a_running_service_notices_an_older_disk_by_itself(tmp_path):
    with deployment(tmp_path) as running:
        async with Live.open(running.replicas[0], running.broker.url()) as live:
            await live.create(scheme="wald")
            saved = save_disk(running.store)
            await live.api.enrol(live.event, ["pirate"])
            restart_from(running.store, saved)

            async def stopped():
                return (await live.api.event(live.event))["enrolment_stopped"]

            assert "lost enrolments" in await eventually(stopped, 10)


@pytest.mark.slow
async def test_no_token_is_issued_for_a_row_that_a_failover_could_forget(tmp_path):
    with deployment(tmp_path, "managed") as running:
        async with Live.open(running.replicas[0], running.broker.url()) as live:
            await live.create()
            running.stores[1].kill()
            with pytest.raises(ApiError, match="replicas confirmed"):
                await live.api.enrol(live.event, ["pirate"])
            tokens = await live.api.tokens(live.event, ["alice", "pirate"])
            assert [each.get("status") for each in tokens] == [None, 503]
            assert (await live.http.get(live.path("/users/pirate/pattern"))).status_code == 503
            running.stores[1].start().until_in_step()
            await eventually(lambda: live.api.token(live.event, "pirate"))
