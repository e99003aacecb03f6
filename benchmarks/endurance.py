"""What things cost on one feed after a million segments, against after ten thousand."""

import asyncio
import json
import statistics
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from itertools import count

import httpx

from benchmarks.load import EVENT, OUTSIDER, Load, loaded, resident_bytes
from benchmarks.timing import MILLION, Table, ms, times
from tracer_service.protocol.bus import messages, topics
from tracer_service.tracing.feed.detection import Detection

_USERS, _ENROLLED = 100_000, 5000
_YOUNG, _OLD = 10_000, MILLION
_TURN = 250
# What the console asks of an event with this feed open.
_REFRESH = ("overview", "feed-table", "feeds/tv?recent=true", "feeds/tv/paths")


class _Channel:
    def __init__(self, load: Load, lone: bool) -> None:
        self.load, self.lone, self._accounts = load, lone, count()

    async def shown(self, row: int, segments: int) -> list[Detection]:
        return await self.load.shown(range(self.load.sent, self.load.sent + segments), row)

    async def usual(self, segments: int) -> list[Detection]:
        return await self.shown(next(self._accounts) if self.lone else OUTSIDER, segments)

    async def age_to(self, age: int) -> None:
        load = self.load
        while load.sent < age:
            await self._send(await self.usual(min(_TURN, age - load.sent)))
            await load.counted(load.sent - 20 * _TURN)
        await load.drained()

    async def detection(self) -> float:
        """A message each, over a whole chapter."""
        began = time.perf_counter()
        for _ in range(8):
            await self.load.publish([("tv", each) for each in await self.usual(256)])
        await self.load.drained(0.002)
        return (time.perf_counter() - began) / 2048

    async def recovery(self) -> float:
        """From the first detection after it was parked."""
        while (await self.load.api.feed(EVENT, "tv"))["owner"]:
            await asyncio.sleep(0.2)
        await asyncio.sleep(0.6)
        return await self._timed((await self.shown(OUTSIDER, 1))[0])

    async def catch(self) -> tuple[float, int]:
        """The seconds that the deciding detection takes, and the size of the evidence."""
        user = next(self._accounts)
        event = await self.load.catalogue.find(EVENT)
        before = await self.load.catalogue.db.call("LLEN", event.keys.accusations)
        for detection in await self.shown(user, 1000):
            seconds = await self._timed(detection)
            await asyncio.sleep(0.005)
            if await self.load.catalogue.db.call("LLEN", event.keys.accusations) > before:
                accused = (await self.load.api.accusations(EVENT))[-1]["user"]
                return seconds, len(json.dumps(await self.load.api.evidence(EVENT, accused)))
        raise RuntimeError("a lone account was not caught")

    async def _send(self, detections: list[Detection]) -> None:
        await self.load.broker.publish([(topics.detections(EVENT, "tv"), messages.encode_detections(detections))])
        self.load.sent += len(detections)

    async def _timed(self, detection: Detection) -> float:
        began = time.perf_counter()
        await self._send([detection])
        await self.load.drained(0.0005)
        return time.perf_counter() - began


async def _median(call: Callable[[], Awaitable[object]]) -> float:
    taken = []
    for _ in range(15):
        began = time.perf_counter()
        await call()
        taken.append(time.perf_counter() - began)
    return statistics.median(taken)


async def _costs(channel: _Channel) -> dict[str, float]:
    load, replica = channel.load, channel.load.servers.replicas[0]
    headers = {"Authorization": f"Bearer {replica.settings['api_token']}"}

    async def refresh() -> None:
        for path in _REFRESH:
            (await http.get(f"/v1/events/{EVENT}/{path}")).raise_for_status()

    async with httpx.AsyncClient(base_url=replica.url, headers=headers, trust_env=False) as http:
        costs = {
            "A look-up": await _median(lambda: load.api.user(EVENT, str(_ENROLLED - 1))),
            "A console refresh": await _median(refresh),
            "A recovery": statistics.median([await channel.recovery() for _ in range(5)]),
            "A detection": await channel.detection(),
        }
    seconds, sizes = zip(*[await channel.catch() for _ in range(15)], strict=True)
    return costs | {
        "A catch": statistics.median(seconds),
        "The slowest catch": max(seconds),
        "Largest evidence, kB": max(sizes) / 1e3,
        "Replica's memory, MB": resident_bytes(replica) / 1e6,
        "Feed's record in Redis, kB": await _stored_bytes(load) / 1e3,
    }


async def _stored_bytes(load: Load) -> int:
    db = load.catalogue.db
    keys = [key for key in await db.scan("tracer:*/0}:*") if b"snapshot" not in key]
    return sum(filter(None, await db.many([("MEMORY", "USAGE", key, "SAMPLES", 0) for key in keys])))


@asynccontextmanager
async def _channel(lone: bool) -> AsyncIterator[_Channel]:
    async with loaded({"users": _USERS, "segment_seconds": 0.1, "retention_hours": 1e-4}, park_seconds=1) as load:
        await load.api.enrol(EVENT, map(str, range(_ENROLLED)))
        yield _Channel(load, lone)


async def measure() -> Table:
    """A young feed is measured just after each old one: the machine's speed drifts in the time that ageing takes."""
    rows = [["Feed", "Cost", f"After {_YOUNG:,}", f"After {_OLD:,}", "Ratio"]]
    async with _channel(lone=True) as replaced, _channel(lone=False) as uncaught:
        await asyncio.gather(replaced.age_to(_OLD), uncaught.age_to(_OLD))
        for label, aged in (("A new account every 250 segments", replaced), ("A source never caught", uncaught)):
            async with _channel(aged.lone) as fresh:
                await fresh.age_to(_YOUNG)
                old, young = await _costs(aged), await _costs(fresh)
            for place, name in enumerate(young):
                shown = [f"{each[name]:,.0f}" if "," in name else ms(each[name]) for each in (young, old)]
                rows.append(["" if place else label, name, *shown, times(old[name] / young[name])])
    return rows
