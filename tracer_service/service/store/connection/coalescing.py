"""Batching: requests that arrive together are served by one call."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Generic, TypeVar

Group = TypeVar("Group", bound=Hashable)
Item = TypeVar("Item")
Result = TypeVar("Result")


class Coalescer(Generic[Group, Item, Result]):
    """Batches the requests made in one iteration of the event loop, so that no request waits for later ones."""

    def __init__(self, work: Callable[[Group, list[Item]], Awaitable[Sequence[Result]]], most: int) -> None:
        self._work, self._most = work, most
        self._open: dict[Group, list[tuple[Item, asyncio.Future[Result]]]] = {}
        # The event loop holds only weak references to tasks.
        self._running: set[asyncio.Task[None]] = set()

    def ask(self, group: Group, item: Item) -> asyncio.Future[Result]:
        batch = self._open.get(group)
        if batch is None or len(batch) == self._most:
            batch = self._open[group] = []
            self._running.add(task := asyncio.create_task(self._run(group, batch)))
            task.add_done_callback(self._running.discard)
        batch.append((item, answer := asyncio.get_running_loop().create_future()))
        return answer

    async def _run(self, group: Group, batch: list[tuple[Item, asyncio.Future[Result]]]) -> None:
        self._open.pop(group, None)
        try:
            results = await self._work(group, [item for item, _ in batch])
            for (_, answer), result in zip(batch, results, strict=True):
                if not answer.done():
                    answer.set_result(result)
        except Exception as error:
            for _, answer in batch:
                if not answer.done():
                    answer.set_exception(error)
        finally:
            for _, answer in batch:
                answer.cancel()
