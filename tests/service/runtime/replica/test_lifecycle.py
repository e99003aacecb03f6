"""Starting, stopping and refusing to start."""

import asyncio
import json
import socket
from itertools import takewhile

import pytest

from simulator.rig.broker import Mosquitto
from simulator.rig.deployment import deployment
from simulator.rig.process import HOST, wait_for
from simulator.rig.replica import Replica
from simulator.rig.stores import RedisServer
from tests.support.live import USERS, Live, eventually, run_tracer
from tracer_service import Detection
from tracer_service.service.store import keys

pytestmark = pytest.mark.slow

COMPLETE = {"redis": "redis://127.0.0.1:1", "mqtt": "mqtt://127.0.0.1:1", "master_key": "0" * 64, "api_token": "t"}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with deployment(tmp_path_factory.mktemp("lifecycle")) as servers:
        yield servers


@pytest.fixture
def service(running):
    return running.replicas[0].until_ready(), running.broker.url()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"redis": ""}, "set --redis or TRACER_REDIS, or run with --embedded DIR"),
        ({"master_key": "hunter2"}, "TRACER_MASTER_KEY: must be 64 hex digits"),
        ({"master_key_file": "/missing"}, "TRACER_MASTER_KEY_FILE: cannot read /missing"),
        ({"redis": "http://:hunter2@127.0.0.1"}, "must start with redis://"),
        ({"mqtt": "mqtt://127.0.0.1:port"}, "malformed port"),
        ({"redis": "redis://app:ab[hunter2]cd@127.0.0.1:port"}, "malformed port"),
        ({"redis": "redis://127.0.0.1:1/0?password=a@hunter2"}, "takes no options"),
        ({"mqtt": "mqtt://app:ab[hunter2]cd@"}, "must look like mqtt://"),
        ({"webhook_url": "http://a:b[hunter2]@127.0.0.1:port/", "webhook_secret": "s"}, "must be an http://"),
        ({"listen": "8080x"}, "TRACER_LISTEN: must be HOST:PORT"),
        ({"memory_limit": "lots"}, "TRACER_MEMORY_LIMIT"),
        ({"webhook_url": "http://127.0.0.1/hook"}, "TRACER_WEBHOOK_SECRET is missing"),
        ({"webhook_secret": "hunter2"}, "TRACER_WEBHOOK_URL is missing: it is required with TRACER_WEBHOOK_SECRET"),
        ({"token_mac_key": "1" * 64}, "tokens need TRACER_TOKEN_PATTERN_KEY"),
        ({"edge_token": "t"}, "must differ"),
    ],
)
def test_a_bad_setting_gets_one_line_that_shows_no_secret(settings, cause):
    result = run_tracer("serve", **COMPLETE | settings)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    assert cause in result.stderr
    assert "hunter2" not in result.stderr


def test_a_port_in_use_gets_one_line():
    with socket.create_server((HOST, 0)) as taken:
        address = f"{HOST}:{taken.getsockname()[1]}"
        result = run_tracer("serve", "--listen", address, **COMPLETE)
    assert result.stderr.startswith(f"error: cannot listen on {address}: Address already in use")


def test_a_wrong_master_key_or_a_newer_format_is_refused(running):
    def last_words(**settings):
        result = run_tracer("serve", "--listen", f"{HOST}:0", **running.settings | settings)
        assert result.returncode == 1
        return result.stderr.splitlines()[-1]

    assert last_words(master_key="1" * 64).startswith("error: wrong master key")
    running.store.client.hset(keys.META, "format", keys.FORMAT + 1)
    try:
        assert f"has format {keys.FORMAT + 1}" in last_words()
        assert running.replicas[0].child.wait(30) == 1
    finally:
        running.store.client.hset(keys.META, "format", keys.FORMAT)
        running.replicas[0].stop()
        running.replicas[0].start()


async def test_a_damaged_event_is_reported_and_holds_up_no_other(live, running):
    await live.create()
    stored = json.loads(running.store.client.hget(keys.EVENTS, live.event))
    running.store.client.hset(keys.EVENTS, "damaged", json.dumps(stored | {"name": "damaged", "key": "00" * 60}))
    async with Live.open(live.replica, live.broker, "damaged") as other, other.hearing("rejected") as heard:
        await other.detector.publish("tv", [Detection(0, 1)])
        assert (await heard(1))[0]["reason"] == "damaged_store"
    assert (await live.restream("mallory"))["accused"] == ["mallory"]


async def test_sigterm_saves_the_scores_and_detections_wait_in_the_broker(live):
    await live.create(scheme="wald")
    copies = await live.copies("mallory", 0, 1500)
    await live.send(copies[:10])
    before = [await live.api.user(live.event, user) for user in USERS]
    assert live.replica.stop() == 0
    await asyncio.to_thread(lambda: live.replica.start().until_ready())
    assert [await live.api.user(live.event, user) for user in USERS] == before
    wait_for(lambda: live.replica.metric("tracer_snapshots_total", result="loaded"), "the snapshot to load")

    live.replica.stop()
    await live.publish_each(copies[10:])
    await asyncio.to_thread(live.replica.start)
    view = await live.traced(1500)
    assert (view["scored"], view["duplicates"], view["accused"]) == (1500, 0, ["mallory"])


async def test_what_was_received_but_not_stored_comes_back_after_a_kill(live, running):
    await live.create()
    await live.send([Detection(0, 1)])
    with running.store.paused():
        await live.publish_each([Detection(segment, 1) for segment in range(1, 50)])
        await asyncio.sleep(0.5)
        live.replica.kill()
        running.store.kill()
    running.store.start()
    await asyncio.to_thread(live.replica.start)
    assert (await live.traced(50))["scored"] == 50


async def test_a_replica_started_on_a_full_redis_serves_tokens_and_can_make_room(live, running):
    await live.create()
    running.store.call("CONFIG", "SET", "maxmemory", 1)
    try:
        live.replica.stop()
        live.replica.start()
        assert await eventually(lambda: live.api.token(live.event, "alice"))
        assert not await live.api.ready()
        await live.api.delete_event(live.event, force=True)
        assert not running.store.client.hexists(keys.EVENTS, live.event)
    finally:
        running.store.call("CONFIG", "SET", "maxmemory", 0)


def test_readiness_tells_the_truth(running):
    replica = running.replicas[0].until_ready()

    def statuses():
        return [replica.status(path) for path in ("/healthz", "/readyz", "/readyz/api")]

    for server, expected in ((running.broker, [200, 503, 200]), (running.store, [200, 503, 503])):
        server.stop()
        wait_for(lambda expected=expected: statuses() == expected, "unreadiness")
        wait_for(lambda: replica.metric("tracer_connected") < 3, "the gauge")
        server.start()
        replica.until_ready()


async def test_columns_follow_the_head_and_getbit_reads_the_pattern(live, running):
    described = await live.create()
    row, redis = (await live.api.user(live.event, "carol"))["row"], running.store.client
    column = described["column_key"].format
    await live.detector.report_head(5000)
    await eventually(
        lambda: asyncio.sleep(0, redis.exists(column(segment=5400)) and not redis.exists(column(segment=0)))
    )
    stored = [redis.getbit(column(segment=segment), row) for segment in range(4990, 5400)]
    assert stored == await live.api.pattern(live.event, "carol", 4990, 410)
    await live.api.close_event(live.event)
    key = await live.api.key(live.event)
    assert key.hex().encode() not in redis.hget(keys.EVENTS, live.event)
    await eventually(lambda: asyncio.sleep(0, not redis.exists(column(segment=5000))))


async def test_columns_are_written_again_for_the_rows_that_an_event_gains(live, running):
    column, redis = (await live.create(users=4))["column_key"].format, running.store.client
    await eventually(lambda: asyncio.sleep(0, redis.exists(column(segment=99))))
    row = 8 * redis.strlen(column(segment=99))
    await live.http.patch(live.path(), json={"users": 2 * row})
    await live.api.enrol(live.event, map(str, range(row)))
    user = str(row - len(USERS))
    assert (await live.api.user(live.event, user))["row"] == row
    pattern = await live.api.pattern(live.event, user, 0, 100)
    await eventually(lambda: asyncio.sleep(0, [redis.getbit(column(segment=at), row) for at in range(100)] == pattern))


def test_the_doctor_and_the_start_up_log_name_settings_that_lose_data(running, tmp_path):
    assert run_tracer("doctor", **running.settings).returncode == 0
    careless = ("--appendonly", "no", "--maxmemory-policy", "allkeys-lru", "--maxmemory", "0")
    with (
        RedisServer(tmp_path / "redis", *careless) as redis,
        Mosquitto(tmp_path / "broker", "max_queued_messages 1000") as broker,
    ):
        settings = running.settings | {"redis": redis.url, "mqtt": broker.url("tracer")}
        result = run_tracer("doctor", "--json", **settings)
        problems = json.loads(result.stdout)["problems"]
        assert result.returncode == 1
        for problem, setting in zip(
            problems, ("appendonly", "maxmemory-policy", "no maxmemory", "max_queued_messages"), strict=True
        ):
            assert setting in problem
        with Replica(tmp_path / "replica", **settings) as replica:
            wait_for(lambda: all(problem in replica.log.read_text() for problem in problems), "the warnings")


async def test_nobody_keeps_asking_redis_about_a_closed_events_columns(live, running):
    uid = (await live.create())["column_key"].split(":")[2]
    redis, key = running.store.client, f"tracer:{{{uid}}}:columns"
    await eventually(lambda: asyncio.sleep(0, redis.exists(key)))
    await live.api.close_event(live.event)
    await eventually(lambda: asyncio.sleep(0, not redis.exists(key)))
    with redis.monitor() as monitor:
        await asyncio.sleep(1.6)
        redis.echo("enough")
        commands = list(
            takewhile(lambda command: "enough" not in command, (each["command"] for each in monitor.listen()))
        )
    assert commands
    assert [command for command in commands if key in command] == []
