"""The store's own guards, against a real Redis."""

from dataclasses import replace

import numpy as np
import pytest

from simulator.rig.stores import RedisServer
from tracer_service import Detection, EventSettings
from tracer_service.service.store.catalogue import Catalogue
from tracer_service.service.store.connection.address import RedisAddress
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import Damaged, Fenced, StoreUnavailable
from tracer_service.service.store.event import register_feed
from tracer_service.service.store.feeds import feed_log, records, snapshots
from tracer_service.service.store.feeds.status import Summary
from tracer_service.service.store.replicas import leases
from tracer_service.tracing.feed.log import Entry, LogRunner, Position
from tracer_service.tracing.feed.record import Outcome
from tracer_service.tracing.feed.tracer import FeedTracer

ENTRY = Entry((Detection(0, 1), Detection(1, None), Detection(2, 0, 0.75)), -1, 10, 0, 1.5)


@pytest.fixture
async def db(tmp_path):
    with RedisServer(tmp_path) as server:
        database = Database(RedisAddress.parse(server.url))
        yield database
        await database.close()


@pytest.fixture
async def feed(db):
    event, _ = await Catalogue(db, bytes(32)).create("match", EventSettings(600_000, "wald"))
    feed = await register_feed(db, event, "tv")
    await feed_log.append(db, feed, [ENTRY], "first")
    assert await leases.hold(db, [feed.keys.lease], "old") == [True]
    return feed


@pytest.fixture
async def runner(db, feed):
    runner = LogRunner(FeedTracer(feed.event.scheme, feed.event.code), Position())
    runner.queue(await feed_log.read(db, feed, Position()))
    runner.step()
    return runner


async def test_a_repeated_write_counts_once(db, feed, runner):
    await feed_log.append(db, feed, [ENTRY], "first")
    progress = runner.take_progress()
    for _ in range(2):
        await records.commit(db, feed, "old", progress, Summary())
    status, record = await records.read(db, feed)
    assert (status.outcomes[Outcome.SCORED], status.backlog, len(record.journal)) == (1, 2, 1)
    assert [replace(entry, id="") for entry in await feed_log.read(db, feed, status.position)] == [ENTRY]


async def test_a_former_owner_can_neither_commit_nor_snapshot(db, feed, runner):
    assert await leases.hold(db, [feed.keys.lease], "new") == [False]
    await db.call("DEL", feed.keys.lease)
    assert await leases.hold(db, [feed.keys.lease], "new") == [True]
    with pytest.raises(Fenced):
        await records.commit(db, feed, "old", runner.take_progress(), Summary())
    with pytest.raises(Fenced):
        await snapshots.save(db, feed, "old", runner.tracer.checkpoint())
    assert (await records.read(db, feed))[0].backlog == 3
    assert await db.scan("*snapshot*") == []


async def test_an_owner_cannot_commit_over_a_gap_or_on_entries_that_a_failover_lost(db, feed, runner):
    first = runner.take_progress()
    runner.step()
    with pytest.raises(Fenced):
        await records.commit(db, feed, "old", runner.take_progress(), Summary())
    await db.call("DEL", feed.keys.log)
    with pytest.raises(Fenced):
        await records.commit(db, feed, "old", first, Summary())


async def test_a_snapshot_comes_back_whole_or_is_known_to_be_damaged(db, feed, runner):
    await records.commit(db, feed, "old", runner.take_progress(), Summary())
    saved, (status, _) = runner.tracer.checkpoint(), await records.read(db, feed)
    await snapshots.save(db, feed, "old", saved)
    assert await db.call("HLEN", feed.keys.snapshot) > 3
    assert np.array_equal((await snapshots.load(db, feed, status)).arrays["scores0"], saved.arrays["scores0"])
    await db.call("HSET", feed.keys.snapshot, 1, bytes(snapshots.CHUNK))
    with pytest.raises(Damaged):
        await snapshots.load(db, feed, status)


async def test_a_write_is_not_confirmed_until_the_replicas_have_it(db, feed):
    db.replicas = 1
    with pytest.raises(StoreUnavailable, match="0 of 1 Redis replicas"):
        await feed_log.append(db, feed, [ENTRY], "second")
