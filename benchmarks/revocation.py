"""From a disconnect to the edge's 403, with a short revocation list and with a long one."""

import asyncio
import itertools
import random
import secrets
import time
from collections.abc import Awaitable, Callable

from benchmarks.load import EVENT, Load, loaded
from benchmarks.timing import MILLION, Table, ms, times
from simulator.rig.edge import AdaptedEdge
from simulator.rig.process import HOST

_LISTS = (100, MILLION)
_VIEWERS, _DISCONNECTS, _SEGMENT_SECONDS, _IDLE_SECONDS = 300, 20, 2.0, 3.0
_AUTHORISATION = "proxy_set_header Authorization"


class _Audience:
    def __init__(self, edge: AdaptedEdge, tokens: list[str]) -> None:
        self._port, self._tokens = edge.port, tokens

    async def status(self, viewer: int) -> int:
        """Over a bare socket: an HTTP client's own work for 300 connections would be most of the time."""
        reader, writer = await asyncio.open_connection(HOST, self._port)
        writer.write(f"GET /{self._tokens[viewer]}/{EVENT}/live.m3u8 HTTP/1.0\r\n\r\n".encode())
        reply = await reader.read()
        writer.close()
        return int(reply.split()[1])

    async def arrive(self) -> list[int]:
        return await asyncio.gather(*map(self.status, range(_VIEWERS)))

    async def watch(self, viewer: int) -> None:
        await asyncio.sleep(_SEGMENT_SECONDS * viewer / _VIEWERS)
        while True:
            await self.status(viewer)
            await asyncio.sleep(_SEGMENT_SECONDS)

    async def until_refused(self, viewer: int) -> None:
        async with asyncio.timeout(30):
            while await self.status(viewer) != 403:
                await asyncio.sleep(0.01)


async def _seconds(work: Awaitable[object]) -> float:
    began = time.perf_counter()
    await work
    return time.perf_counter() - began


async def _sample(work: Callable[[], Awaitable[object]], seconds: list[float]) -> None:
    while True:
        seconds.append(await _seconds(work()))
        await asyncio.sleep(0.05)


async def _fill(load: Load, count: int) -> None:
    """Straight into Redis: a million disconnects through the API would take most of an hour."""
    key = (await load.catalogue.find(EVENT)).keys.revoked
    for first in range(0, count, 10_000):
        await load.catalogue.db.call("SADD", key, *(secrets.token_hex(16) for _ in range(min(10_000, count - first))))


async def _with_list_of(revoked: int) -> dict[str, float]:
    async with loaded({"users": 1000}) as load:
        scratch, users = load.servers.directory, list(map(str, range(_VIEWERS)))
        (scratch / "origin" / EVENT).mkdir(parents=True)
        (scratch / "origin" / EVENT / "live.m3u8").write_text("#EXTM3U")
        tokens = [each["token"] for each in await load.api.tokens(EVENT, users)]
        await _fill(load, revoked)
        victims = itertools.count()
        fetches = scratch / "fetches.log"
        logged = {_AUTHORISATION: f"log_subrequest on; access_log {fetches}; {_AUTHORISATION}"}
        token_times: list[float] = []
        tasks = [asyncio.create_task(_sample(lambda: load.api.token(EVENT, "999"), token_times))]

        async def disconnect() -> int:
            await load.api.disconnect(EVENT, users[victim := next(victims)])
            return victim

        figures = {}
        for name in ("The first edge", "A further new edge"):
            with AdaptedEdge(scratch / name, scratch / "origin", load.servers.replicas[0], changes=logged) as edge:
                audience, victim = _Audience(edge, tokens), await disconnect()
                arrival = asyncio.gather(audience.arrive(), audience.until_refused(victim))
                figures[f"{name}: all answered, and the 403"] = await _seconds(arrival)
        with edge:
            victim = await disconnect()
            await asyncio.sleep(_IDLE_SECONDS)
            fetches.write_text("")
            arrival = asyncio.gather(audience.arrive(), audience.until_refused(victim))
            figures["An idle edge: all answered, and the 403"] = await _seconds(arrival)
            figures["Its fetches of the list"] = len(fetches.read_text().splitlines())
            tasks += [asyncio.create_task(audience.watch(viewer)) for viewer in range(_VIEWERS)]
            delays = []
            for _ in range(_DISCONNECTS):
                await asyncio.sleep(random.random())
                began = time.perf_counter()
                await audience.until_refused(await disconnect())
                delays.append(time.perf_counter() - began)
            for task in tasks:
                task.cancel()
            for outcome in await asyncio.gather(*tasks, return_exceptions=True):
                if isinstance(outcome, Exception):
                    raise outcome
        return figures | {
            f"Disconnect to 403, the slowest of {_DISCONNECTS}": max(delays),
            "The slowest token request throughout": max(token_times),
        }


async def measure() -> Table:
    short, long = [await _with_list_of(revoked) for revoked in _LISTS]

    def shown(value: float) -> str:
        return str(value) if isinstance(value, int) else ms(value)

    header = [f"{_VIEWERS} viewers", *(f"{revoked:,} revoked" for revoked in _LISTS), "Ratio"]
    return [header, *([name, shown(short[name]), shown(long[name]), times(long[name] / short[name])] for name in short)]
