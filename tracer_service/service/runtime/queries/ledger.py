"""An in-memory index of each event's notices: the suspects, the disconnects and each user's history.

An update reads only the new notices, so its cost does not grow with the length of the history.
"""

import asyncio
import math
from dataclasses import dataclass
from typing import Literal

from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.runtime.replica.loops import paced
from tracer_service.service.store.event import Event, seconds_of
from tracer_service.service.store.users import outbox
from tracer_service.service.store.users.outbox import Notice
from tracer_service.service.store.users.rules import REFUSALS
from tracer_service.service.store.users.search import folded

_PAGE = 1000

Happening = Literal[
    "suspected", "disconnected", "dismissed", "reinstated", "reissued", "left", "banned", "ban-lifted"
]  # fmt: skip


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
        # What each notice about a user says, by its index.
        self.happenings: dict[int, Happening] = {}
        # For each user, the times of each disconnect and of its reinstatement, in seconds since the epoch.
        self.time_off: dict[str, list[tuple[float, float]]] = {}
        # The users whose tokens were revoked for a ban, and those who left. Neither need still be refused.
        self.once_banned: set[str] = set()
        self.once_left: set[str] = set()
        # The users whom each feed's evidence has made suspects or disconnected, in that order.
        self.traced: dict[str, dict[str, None]] = {}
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
        if (user := notice.get("user")) is None or notice.get("test"):
            return
        self.places.setdefault(user, []).append(place)
        what = self.happenings[place] = self._happening(notice)
        if notice["type"] == "reissue":
            {"banned": self.once_banned, "left": self.once_left}.get(what, set()).add(user)
            return
        time = seconds_of(notice["time"])
        if notice.get("cause") == "evidence":
            self.catches.setdefault(notice["feed"], []).append((time, notice["id"]))
        if notice.get("feed"):
            self.traced.setdefault(notice["feed"], {})[user] = None
        self.suspects.pop(user, None)
        self.cut_off.discard(user)
        if what == "suspected":
            self.suspects[user] = Case(place, user, notice["feed"])
        elif what == "disconnected":
            self.disconnects.append(Case(place, user, notice["feed"]))
            self.cut_off.add(user)
            self.time_off.setdefault(user, []).append((time, math.inf))
        elif what == "reinstated":
            self.time_off[user][-1] = self.time_off[user][-1][0], time

    def _happening(self, notice: Notice) -> Happening:
        if notice["type"] == "reinstatement":
            return "reinstated" if notice["user"] in self.cut_off else "dismissed"
        if notice["type"] != "reissue":
            return "suspected" if notice["type"] == "suspicion" else "disconnected"
        # In earlier releases, only the note gave the cause of a reissue.
        cause = notice.get("cause") or notice.get("note", "").partition(":")[0]
        return "banned" if cause in ("ban", "banned") else "left" if cause in ("left", REFUSALS["left"]) else "reissued"

    def reinstatement(self, case: Case) -> int | None:
        """The index of the reinstatement or dismissal that undid this case, or None."""
        later = (at for at in self.places[case.user] if at > case.place)
        return next((at for at in later if self.happenings[at] in ("reinstated", "dismissed")), None)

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
