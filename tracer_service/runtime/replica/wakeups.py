"""Waking the task that has work, in this replica at once and in the others through Redis."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from tracer_service.store.connection.database import Database
from tracer_service.store.event import Feed
from tracer_service.store.replicas import wakeups as stream

NEW_FEED = "feeds"
NEW_NOTICE = "notices"


def detections(feed: Feed) -> str:
    return f"{feed.event.uid}/{feed.number}"


class Wakeups:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._listeners: dict[str, set[asyncio.Event]] = {}
        self._unsent: set[str] = set()
        self._to_send = asyncio.Event()
        self._heard_up_to = "$"
        self.alone = False

    @contextmanager
    def listen(self, subject: str) -> Iterator[asyncio.Event]:
        wakeup = asyncio.Event()
        self._listeners.setdefault(subject, set()).add(wakeup)
        try:
            yield wakeup
        finally:
            self._listeners[subject].remove(wakeup)
            if not self._listeners[subject]:
                del self._listeners[subject]

    def wake(self, subject: str) -> None:
        for wakeup in self._listeners.get(subject, ()):
            wakeup.set()

    def announce(self, subject: str) -> None:
        self.wake(subject)
        if not self.alone:
            self._unsent.add(subject)
            self._to_send.set()

    async def send(self) -> None:
        await self._to_send.wait()
        self._to_send.clear()
        subjects, self._unsent = self._unsent, set()
        await stream.send(self._db, subjects)

    async def receive(self) -> None:
        self._heard_up_to, subjects = await stream.receive(self._db, self._heard_up_to)
        for subject in subjects:
            self.wake(subject)
