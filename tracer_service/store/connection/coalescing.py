"""Serving the requests that arrive together with one piece of work."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Generic, TypeVar

Group = TypeVar("Group", bound=Hashable)
Item = TypeVar("Item")
Result = TypeVar("Result")


class Coalescer(Generic[Group, Item, Result]):
    """Nobody waits for company: a batch is whatever was asked for in one turn of the event loop."""

    def __init__(self, work: Callable[[Group, list[Item]], Awaitable[Sequence[Result]]], most: int) -> None:
        self._work, self._most = work, most
        self._open: dict[Group, tuple[list[Item], asyncio.Task[Sequence[Result]]]] = {}

    async def ask(self, group: Group, item: Item) -> Result:
        if group not in self._open or len(self._open[group][0]) == self._most:
            items: list[Item] = []
            self._open[group] = items, asyncio.create_task(self._run(group, items))
        items, batch = self._open[group]
        place = len(items)
        items.append(item)
        return (await asyncio.shield(batch))[place]

    async def _run(self, group: Group, items: list[Item]) -> Sequence[Result]:
        self._open.pop(group, None)
        return await self._work(group, items)
