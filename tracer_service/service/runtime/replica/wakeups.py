"""Waking the tasks that have new work: directly in this replica, and through Redis in the others.

The Redis stream is short, because a missed message only delays the work.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from tracer_service.service.store import keys
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Feed

NEW_FEED = "feeds"
NEW_NOTICE = "notices"
_UNOWNED = "unowned:"


def detections(feed: Feed) -> str:
    return f"{feed.event.uid}/{feed.number}"


def unowned(feed: Feed) -> str:
    """The subject which announces that this feed needs an owner."""
    return _UNOWNED + detections(feed)


class Wakeups:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._listeners: dict[str, set[asyncio.Event]] = {}
        self._unsent: set[str] = set()
        self._to_send = asyncio.Event()
        self._heard_up_to = "$"
        self._unowned: set[str] = set()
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

    def take_unowned(self) -> set[tuple[str, int]]:
        """The event's id and the number of each feed that has asked for an owner since the last call."""
        asked, self._unowned = self._unowned, set()
        return {(uid, int(number)) for uid, _, number in (each.partition("/") for each in asked)}

    def wake(self, subject: str) -> None:
        if subject.startswith(_UNOWNED):
            self._unowned.add(subject.removeprefix(_UNOWNED))
            subject = NEW_FEED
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
        await self._db.call("XADD", keys.WAKEUPS, "MAXLEN", "~", 1000, "*", "subjects", " ".join(subjects))

    async def receive(self) -> None:
        found = await self._db.call("XREAD", "BLOCK", 1000, "STREAMS", keys.WAKEUPS, self._heard_up_to)
        for entry, fields in found[0][1] if found else ():
            self._heard_up_to = entry.decode()
            for subject in fields[b"subjects"].decode().split():
                self.wake(subject)
