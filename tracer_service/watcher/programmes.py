"""The programmes of the events that a watcher works on. Each is opened in the background: an origin can be slow."""

import asyncio

from tracer_service.errors import UserError
from tracer_service.watcher.content_keys import ContentKeys
from tracer_service.watcher.failures import WatcherLog, fault
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.originals import OriginProgramme


class Programmes:
    def __init__(self, origin: str, keys: ContentKeys, cache_bytes: int, wanted_for: str) -> None:
        """`wanted_for` names, in warnings, what cannot be read without a programme."""
        self._origin, self._keys, self._cache_bytes, self._wanted_for = origin, keys, cache_bytes, wanted_for
        self._warn = WatcherLog().troubles.warn
        # Both by the event's name.
        self.opened: dict[str, OriginProgramme] = {}
        self._opening: dict[str, asyncio.Task[None]] = {}

    def follow(self, created: dict[str, str]) -> None:
        """Have exactly these events open. They are given by name, with the time of their creation."""
        self.opened = {event: each for event, each in self.opened.items() if each.event_created == created.get(event)}
        self._opening = {event: task for event, task in self._opening.items() if not task.done()}
        for event in created.keys() - self.opened.keys() - self._opening.keys():
            self._opening[event] = asyncio.create_task(self._open(event, created[event]))

    async def _open(self, event: str, created: str) -> None:
        def opened() -> OriginProgramme:
            origin = Origin(self._origin, event, self._keys)
            return OriginProgramme(origin, origin.first_listing(created), self._cache_bytes)

        try:
            programme = await asyncio.to_thread(opened)
            self.opened[event] = programme
        except (OSError, UserError) as error:
            self._warn(f"the {self._wanted_for} of event {event} cannot be read here: {error}")
        except Exception as error:
            cause, traceback = fault(error)
            self._warn(f"the {self._wanted_for} of event {event} cannot be read here: {cause}", traceback=traceback)
