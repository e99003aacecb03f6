"""All access to Redis. It hides the topology, and maps the client's many errors to those in errors.py."""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from redis import exceptions
from redis.asyncio import Redis, RedisCluster, Sentinel

from tracer_service.service.store.connection.address import RedisAddress
from tracer_service.service.store.connection.coalescing import Coalescer
from tracer_service.service.store.errors import Damaged, NotAuthorised, StoreUnavailable, Unconfirmed

Command = Sequence[Any]
_REPLICATION_WAIT_MS = 2000
_PIPELINE = 200
_HASH_PAGE = "return redis.call('HSCAN', KEYS[1], ARGV[1], 'MATCH', ARGV[2], 'COUNT', ARGV[3])"
_FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError)
# Errors that mean the server is no longer the primary. Matched by text, because scripts and pipelines wrap them.
_DEMOTED = re.compile("read only replica|replica instances|MASTERDOWN|Link with MASTER is down|instance state changed")


def script(source: str, keys: Sequence[str], *arguments: Any) -> Command:
    """An EVAL command. Scripts are short and always sent in full, so a restart or failover cannot cause NOSCRIPT."""
    return ("EVAL", source, len(keys), *keys, *arguments)


class Database:
    def __init__(self, address: RedisAddress, replicas: int = 0) -> None:
        self.address = address
        self.replicas = replicas
        self._client: Redis | RedisCluster | None = None
        self._sentinel: Sentinel | None = None
        self._nodes: dict[str, Redis] = {}
        self._connecting = asyncio.Lock()
        self._unconfirmed_at = -float("inf")
        # Stay below the client's limit of 100 connections, at which it fails instead of waiting.
        self._slots = asyncio.Semaphore(64)
        self._pipelines = Coalescer(self._pipelined, _PIPELINE)

    async def call(self, *command: Any) -> Any:
        async with self._session() as client, self._slots:
            return await client.execute_command(*command)

    async def run(self, source: str, keys: Sequence[str], *arguments: Any) -> Any:
        return await self.call(*script(source, keys, *arguments))

    async def many(self, commands: Sequence[Command]) -> list[Any]:
        """Pipelined, not atomic; the commands may belong to different cluster slots."""
        if not commands:
            return []
        async with self._session() as client, self._slots:
            pipeline = client.pipeline(transaction=False)
            for command in commands:
                pipeline.execute_command(*command)
            return list(await pipeline.execute())

    async def run_durably(self, source: str, keys: Sequence[str], *arguments: Any) -> Any:
        """Run a script, and wait until the configured number of replicas has both its writes and the data that it read.

        The reads matter because a retry may find its work already done, by an earlier attempt that was never confirmed.
        """
        if not self.replicas:
            return await self.call_batched(*script(source, keys, *arguments))
        async with self._session() as client:
            server = await self._owner(client, keys[0]) if isinstance(client, RedisCluster) else client
            result, confirmed = await self._pipelines.ask((server, True), script(source, keys, *arguments))
            if isinstance(result, Exception):
                raise result
        if confirmed < self.replicas:
            self._unconfirmed_at = time.monotonic()
            raise Unconfirmed(f"{confirmed} of {self.replicas} Redis replicas confirmed a write", result)
        return result

    async def call_batched(self, *command: Any) -> Any:
        """Like `call`, but shares a pipeline with the other commands issued in this iteration of the event loop."""
        try:
            result, _ = await self._pipelines.ask((self._client or await self._connect(), False), command)
            if isinstance(result, Exception):
                raise result
        except _FAILURES as error:
            raise await self._translated(error) from None
        return result

    async def _pipelined(self, group: tuple[Any, bool], commands: list[Command]) -> list[tuple[Any, int]]:
        """Each command's reply or error and, for a durable batch, the number of replicas that confirmed it."""
        server, durably = group
        pipeline = server.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        if durably:
            # WAIT covers only this connection's writes, and a repeated script may have made none. So write a dummy key
            # first.
            pipeline.execute_command("SET", f"{commands[0][3]}:barrier", "", "PX", 1000)
            pipeline.execute_command("WAIT", self.replicas, _REPLICATION_WAIT_MS)
        async with self._slots:
            replies = await pipeline.execute(raise_on_error=False)
        if failures := [reply for reply in replies[len(commands) :] if isinstance(reply, Exception)]:
            raise failures[0]
        return [(reply, replies[-1] if durably else 0) for reply in replies[: len(commands)]]

    @property
    def replicas_lag(self) -> bool:
        """Whether a write recently failed for lack of replicas. Callers retry, so this stays true during the fault."""
        return time.monotonic() - self._unconfirmed_at < 2 * _REPLICATION_WAIT_MS / 1000

    async def scan(self, pattern: str) -> list[bytes]:
        async with self._session() as client, self._slots:
            return [key async for key in client.scan_iter(pattern, count=5000)]

    async def hash_pages(self, key: str, pattern: str = "*", size: int = 500) -> AsyncIterator[dict[bytes, bytes]]:
        """A hash's fields and values, about `size` at a time, so that a large one blocks neither Redis nor us."""
        cursor, seen = None, set[bytes]()
        while cursor != b"0":
            cursor, flat = await self.run(_HASH_PAGE, [key], cursor or 0, pattern, size)
            # A scan can give a field twice.
            if page := {name: value for name, value in zip(flat[::2], flat[1::2], strict=True) if name not in seen}:
                seen.update(page)
                yield page

    async def primaries(self) -> list[tuple[str, int]]:
        async with self._session() as client:
            if isinstance(client, RedisCluster):
                await client.initialize()
                return [(node.host, int(node.port)) for node in client.get_primaries()]
            if self._sentinel and self.address.sentinel_service:
                return [await self._sentinel.discover_master(self.address.sentinel_service)]
            return [self.address.hosts[0]]

    async def close(self) -> None:
        for client in filter(
            None, [self._client, *self._nodes.values(), *(self._sentinel.sentinels if self._sentinel else [])]
        ):
            await client.aclose()

    @asynccontextmanager
    async def _session(self) -> AsyncIterator[Any]:
        try:
            yield self._client or await self._connect()
        except _FAILURES as error:
            raise await self._translated(error) from None

    async def _translated(self, error: Exception) -> Exception:
        if isinstance(error, exceptions.AuthenticationError):
            return NotAuthorised(f"Redis at {self.address} refused the user name or password")
        if _DEMOTED.search(str(error)):
            await self._reconnect()
        if "WRONGTYPE" in str(error):
            return Damaged("a key in Redis holds the wrong kind of value")
        # A pipeline's error quotes the failed command, which may hold part of the secret code.
        cause = str(error).rpartition("caused error: ")[2] or type(error).__name__
        return StoreUnavailable(f"Redis at {self.address}: {cause}")

    async def _owner(self, cluster: Any, key: str) -> Redis:
        """A non-cluster client for the node that holds `key`.

        A cluster pipeline retries each command separately. After a failover, WAIT could then succeed on the new primary
        for a write that only the old one received.
        """
        # Send a command first, so that any redirection refreshes the client's map of slots.
        if isinstance(failure := (await self._pipelines.ask((cluster, False), ("EXISTS", key)))[0], Exception):
            raise failure
        node = cluster.get_node_from_key(key)
        if node.name not in self._nodes:
            self._nodes[node.name] = self.address.node(node.host, int(node.port))
        return self._nodes[node.name]

    async def _reconnect(self) -> None:
        """Drop the open connections.

        A managed service points its address at the new primary, but they stay on the old one.
        """
        if isinstance(self._client, Redis):
            pool: Any = self._client.connection_pool
            await pool.update_active_connections_for_reconnect()
            with suppress(exceptions.RedisError, OSError):
                await pool.disconnect(inuse_connections=False)

    async def _connect(self) -> Redis | RedisCluster:
        async with self._connecting:
            if self._client is None:
                self._client = await self._discover()
            return self._client

    async def _discover(self) -> Redis | RedisCluster:
        if self.address.sentinel_service:
            self._sentinel = self.address.sentinel()
            primary: Redis = self._sentinel.master_for(self.address.sentinel_service)
            return primary
        if len(self.address.hosts) > 1:
            return self.address.cluster()
        async with self.address.node(*self.address.hosts[0]) as probe:
            try:
                clustered = (await probe.info("cluster")).get("cluster_enabled")
            except exceptions.ResponseError:
                # A user with -@dangerous may not ask for INFO.
                hello: Any = probe.execute_command
                clustered = b"cluster" in await hello("HELLO")
        return self.address.cluster() if clustered else self.address.node(*self.address.hosts[0])


def text_map(flat: Sequence[bytes]) -> dict[str, str]:
    """Convert a script's flat HGETALL reply to a dict."""
    return {name.decode(): value.decode() for name, value in zip(flat[::2], flat[1::2], strict=True)}
