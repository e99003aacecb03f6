"""Whether ten times the sources, bans and catches cost at most ten times as much, and whether they delay requests."""

import asyncio
import base64
import json
import os
import statistics
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from threading import Event as Flag

import httpx

from benchmarks.load import EVENT, Load, core_seconds, loaded, resident_bytes
from benchmarks.timing import Table, ms, times
from simulator.rig.replica import Replica
from tracer_service.service.store import keys
from tracer_service.service.store.event import now
from tracer_service.service.store.sources import directory
from tracer_service.service.store.users import rules, standings
from tracer_service.tracing.feed.detection import Detection

_SOURCES, _BANS, _CATCHES = 100, 10_000, 500
_A_WATCHER, _ROUNDS, _SECONDS = 20, 5, 1.5
Work = Callable[[], Awaitable[int]]
_JPEG = "/9j/" + base64.b64encode(os.urandom(7500)).decode()


@dataclass(frozen=True)
class _Cost:
    core_seconds: float
    longest_wait: float
    added_bytes: int
    reply_bytes: int


def _probe(replica: Replica, stop: Flag) -> tuple[float, int]:
    """Return the longest wait for an answer, and the most memory that the service held."""
    longest, most = 0.0, 0
    with httpx.Client(base_url=replica.url, trust_env=False, timeout=60) as http:
        while not stop.wait(0.01):
            began = time.perf_counter()
            http.get("/healthz")
            longest, most = max(longest, time.perf_counter() - began), max(most, resident_bytes(replica))
    return longest, most


async def _cost(replica: Replica, work: Work, idle_rate: float) -> _Cost:
    stop, memory = Flag(), resident_bytes(replica)
    with ThreadPoolExecutor() as threads:
        probing = threads.submit(_probe, replica, stop)
        used, began = core_seconds(replica), time.perf_counter()
        try:
            sizes = [await work()]
            while time.perf_counter() - began < _SECONDS:
                sizes.append(await work())
        finally:
            stop.set()
        used = core_seconds(replica) - used - idle_rate * (time.perf_counter() - began)
    longest, most = probing.result()
    return _Cost(used / len(sizes), longest, max(most - memory, 0), sizes[-1])


async def _fill(load: Load, scale: int) -> None:
    db, event = load.catalogue.db, await load.catalogue.find(EVENT)
    await load.api.enrol(EVENT, map(str, range(_CATCHES * scale)))
    for at in range(_SOURCES * scale):
        await load.api.add_source(EVENT, f"https://pirate-{at}.example/live/index.m3u8")
    sources = list((await directory.of_event(db, event)).values())[: _CATCHES * scale // 10]
    await load.publish([(each.feed, Detection(0, 0)) for each in sources])
    await load.drained()
    for user in range(_CATCHES * scale):
        source = sources[user % len(sources)]
        finding = {"feed": source.feed, "segment": user, "score": 30.0, "threshold": 25.0}
        notices: list[dict[str, str]] = []
        await standings.change(
            db, event, str(user), partial(rules.accuse, finding=finding, pardons=0, enforce=True), notices.append
        )
        picture = json.dumps({"pirate": _JPEG, "original": _JPEG, "time": time.time(), "sealed": source.sealed})
        await db.call("HSET", event.keys.catch_pictures, notices[0]["id"], picture)
        await db.call("HSET", event.keys.pictures, source.feed, picture)
    # One id in ten has an accent, which makes it slower to search.
    users = [f"{'viewer' if at % 10 else 'zoë'}-{at}@example.org" for at in range(_BANS * scale)]
    await db.many(
        [
            ("HSET", keys.BANS, each, json.dumps({"user": each, "time": now(), "by": "ann", "note": ""}))
            for each in users
        ]
    )


@asynccontextmanager
async def _service(scale: int) -> AsyncIterator[tuple[Replica, dict[str, Work]]]:
    async with loaded({"users": 100_000, "max_feeds": 1000}) as load:
        await _fill(load, scale)
        replica, held = (
            load.servers.replicas[0],
            {f"w{at}": list[str]() for at in range(_SOURCES * scale // _A_WATCHER)},
        )

        async def check_in(name: str, delay: float) -> None:
            await asyncio.sleep(delay)
            said = [{"event": EVENT, "feed": feed, "phase": "reading", "delay_seconds": 9} for feed in held[name]]
            said = [each if at % 5 else each | {"pirate": _JPEG, "original": _JPEG} for at, each in enumerate(said)]
            reply = await load.api.watcher_check_in(name, _A_WATCHER, [EVENT], said)
            held[name] = [each["feed"] for each in reply["sources"]]

        async def a_second_of_check_ins() -> int:
            await asyncio.gather(asyncio.sleep(1), *(check_in(name, at / len(held)) for at, name in enumerate(held)))
            return 0

        headers = {"Authorization": f"Bearer {replica.settings['api_token']}"}
        async with httpx.AsyncClient(
            base_url=f"{replica.url}/v1", headers=headers, trust_env=False, timeout=300
        ) as http:

            async def get(path: str) -> int:
                async with http.stream("GET", path) as reply:
                    return sum([len(chunk) async for chunk in reply.raise_for_status().aiter_raw()])

            async with asyncio.timeout(300):
                while (await load.api.event(EVENT))["undelivered"].get("mqtt") or sum(
                    map(len, held.values())
                ) < _SOURCES * scale:
                    await a_second_of_check_ins()
            yield (
                replica,
                {
                    "A second of check-ins": a_second_of_check_ins,
                    "Listing the sources": partial(get, f"/events/{EVENT}/sources"),
                    "A search that finds nobody": partial(get, "/search?q=nobody"),
                    "Listing the bans": partial(get, "/bans"),
                    "Listing the disconnected": partial(get, f"/events/{EVENT}/standings"),
                    "The report": partial(get, f"/events/{EVENT}/report"),
                    "The report with every picture": partial(get, f"/events/{EVENT}/report?pictures=100000"),
                    "A backup": partial(get, f"/events/{EVENT}/backup"),
                },
            )


def _summary(costs: Sequence[_Cost]) -> _Cost:
    cpu = statistics.median(each.core_seconds for each in costs)
    wait, memory = max(each.longest_wait for each in costs), max(each.added_bytes for each in costs)
    return _Cost(cpu, wait, memory, costs[0].reply_bytes)


async def measure() -> Table:
    small, large = dict[str, _Cost](), dict[str, _Cost]()
    async with _service(10) as big, _service(1) as little:
        pairs = (little, big)
        idle = [(await _cost(replica, lambda: asyncio.sleep(4, 0), 0)).core_seconds / 4 for replica, _ in pairs]
        for name in big[1]:
            # The two sizes take turns, so that a change in the machine's speed affects both.
            rounds = [
                [await _cost(replica, work[name], rate) for (replica, work), rate in zip(pairs, idle, strict=True)]
                for _ in range(_ROUNDS)
            ]
            small[name], large[name] = map(_summary, zip(*rounds, strict=True))
    sizes = [
        f"CPU with {_SOURCES * each:,} sources, {_BANS * each:,} bans, {_CATCHES * each:,} catches" for each in (1, 10)
    ]
    return [["Work", *sizes, "Ratio", "Longest wait", "Memory added", "Reply"]] + [
        [
            name,
            ms(small[name].core_seconds),
            ms(cost.core_seconds),
            times(cost.core_seconds / small[name].core_seconds),
            ms(cost.longest_wait),
            f"{cost.added_bytes / 1e6:,.0f} MB",
            f"{cost.reply_bytes / 1e6:,.1f} MB" if cost.reply_bytes > 50_000 else "",
        ]
        for name, cost in large.items()
    ]
