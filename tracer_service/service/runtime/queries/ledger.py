"""An in-memory index of each event's notices: the suspects, the disconnects and each user's history.

An update reads only the new notices, so its cost does not grow with the length of the history.
"""

import asyncio
from dataclasses import dataclass

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import paced
from tracer_service.service.store.event import Event, seconds_of
from tracer_service.service.store.users import outbox
from tracer_service.service.store.users.outbox import Notice
from tracer_service.service.store.users.rules import Status
from tracer_service.service.store.users.search import folded

_PAGE = 1000
# A delayed restream can keep playing for this long after its account is disconnected.
_LONGEST_LAG_SECONDS = 300


@dataclass(frozen=True, slots=True)
class Case:
    """A suspicion or a disconnect. `place` is the index of its notice in the event's list."""

    place: int
    user: str
    feed: str | None


class Ledger:
    def __init__(self) -> None:
        self._reading = asyncio.Lock()
        self._clear()

    def _clear(self) -> None:
        self.count = 0
        self._last: Notice | None = None
        # Oldest first.
        self.suspects: dict[str, Case] = {}
        self.disconnects: list[Case] = []
        self.cut_off: set[str] = set()
        self.places: dict[str, list[int]] = {}
        self._reinstatements: set[int] = set()
        # The time of each feed's latest disconnect, in seconds since the epoch.
        self.last_cut_off: dict[str | None, float] = {}
        # For each feed, the time and notice id of every suspicion or disconnect that its evidence caused.
        self.catches: dict[str, list[tuple[float, str]]] = {}

    async def catch_up(self, context: Context, event: Event) -> None:
        async with self._reading:
            while True:
                # Read the last known notice again, to detect a failover or a restore that has removed it.
                overlap = min(self.count, 1)
                page = await outbox.notices(context.db, event, self.count - overlap, _PAGE)
                if overlap and page[:1] != [self._last]:
                    self._clear()
                    continue
                for notice in page[overlap:]:
                    self._enter(notice)
                if len(page) < _PAGE:
                    return

    def _enter(self, notice: Notice) -> None:
        place, self.count, self._last = self.count, self.count + 1, notice
        if (user := notice.get("user")) is None:
            return
        self.places.setdefault(user, []).append(place)
        if notice["type"] == "reissue":
            return
        time = seconds_of(notice["time"])
        if notice.get("cause") == "evidence":
            self.catches.setdefault(notice["feed"], []).append((time, notice["id"]))
        self.suspects.pop(user, None)
        self.cut_off.discard(user)
        if notice["type"] == "suspicion":
            self.suspects[user] = Case(place, user, notice["feed"])
        elif notice["type"] == "disconnect":
            self.disconnects.append(Case(place, user, notice["feed"]))
            self.cut_off.add(user)
            self.last_cut_off[notice["feed"]] = time
        else:
            self._reinstatements.add(place)

    def reinstatement(self, case: Case) -> int | None:
        """The index of the reinstatement that undid this case, or None."""
        return next((at for at in self.places[case.user] if at > case.place and at in self._reinstatements), None)

    def explains_stop(self, feed: str, stopped: float) -> bool:
        """Whether a disconnect on this feed explains why the restream stopped at this time."""
        return stopped < self.last_cut_off.get(feed, 0) + _LONGEST_LAG_SECONDS

    def status(self, user: str) -> Status:
        return "disconnected" if user in self.cut_off else "suspected" if user in self.suspects else "active"

    def sequence(self, user: str) -> int:
        """The `sequence` of the user's latest notice, or 0."""
        return len(self.places.get(user, ()))

    async def users_like(self, part: str, most: int) -> list[str]:
        found, wanted = list[str](), folded(part)
        async for user in paced(reversed(list(self.places))):
            if wanted in folded(user):
                found.append(user)
                if len(found) == most:
                    break
        return found


class Ledgers:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._by_event: dict[str, Ledger] = {}

    async def of(self, event: Event, notices: int | None = None) -> Ledger:
        """Return the event's ledger, up to date.

        Pass the number of `notices`, if known, to skip Redis when none is new.
        """
        if event.uid not in self._by_event:
            existing = {item.event.uid for item in self._context.inventory.latest}
            self._by_event = {uid: each for uid, each in self._by_event.items() if uid in existing}
        ledger = self._by_event.setdefault(event.uid, Ledger())
        if notices != ledger.count:
            await ledger.catch_up(self._context, event)
        return ledger
