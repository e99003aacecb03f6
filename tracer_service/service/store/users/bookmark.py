"""One destination's progress through one event's notices. This module has no I/O; deliveries.py stores its state.

A notice that the destination refuses is *stuck*. It is held back and retried, while other users' notices continue.
Later notices about the same user wait behind it, so that each user's newest notice always arrives last.

A notice's *place* is its index in the event's list of notices.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from tracer_service.service.store.users.outbox import Notice

_FIRST_PAUSE = 0.25


@dataclass(frozen=True)
class Held:
    """One user's notices that are held back. The fields after `places` describe the first, if it was refused."""

    # Their places among the event's notices, in order.
    places: tuple[int, ...]
    id: str = ""
    cause: str = ""
    attempts: int = 0
    # In Unix seconds: the first refusal, the latest one, and the next attempt.
    since: float = 0.0
    tried: float = 0.0
    due: float = 0.0

    def without_first(self) -> "Held | None":
        return Held(self.places[1:]) if self.places[1:] else None


@dataclass(frozen=True)
class Bookmark:
    # The place of the first notice that has never been sent.
    next: int
    # By user id. The creation notice has no user, so its key is "".
    held: Mapping[str, Held] = field(default_factory=dict)
    # The cause, while the destination accepts no notices at all.
    outage: str = ""

    @property
    def delivered(self) -> int:
        """The place of the first notice that is still to be delivered."""
        return min((each.places[0] for each in self.held.values()), default=self.next)

    @property
    def passed(self) -> int:
        """How many notices after `delivered` have been delivered or dropped."""
        return self.next - self.delivered - sum(len(each.places) for each in self.held.values())

    @property
    def stuck(self) -> dict[str, Held]:
        return {user: each for user, each in self.held.items() if each.cause}

    def owes(self, place: int) -> bool:
        return place >= self.next or any(place in each.places for each in self.held.values())

    def before(self, fresh: Collection[Notice]) -> list[int]:
        """The places of the held notices that must be sent before these new ones."""
        return [place for user in set(map(user_of, fresh)) & self.held.keys() for place in self.held[user].places]

    def due(self, now: float, most: int) -> list[int]:
        """The places of the notices to try again, those that have waited longest first."""
        ready = sorted((each.due, each.places[0]) for each in self.held.values() if each.due <= now)
        return [place for _, place in ready[:most]]

    def settled(
        self, offered: Mapping[int, Notice], refused: Collection[str], cause: str, now: float, longest_pause: float
    ) -> "Bookmark":
        """The bookmark after sending `offered`, of which the destination refused those with an id in `refused`."""
        by_user: dict[str, list[int]] = {}
        for place in sorted(offered):
            by_user.setdefault(user_of(offered[place]), []).append(place)
        held = dict(self.held)
        for user, places in by_user.items():
            old = held.pop(user, Held(()))
            failed = next((place for place in places if offered[place]["id"] in refused), None)
            first_owed = places[-1] + 1 if failed is None else failed
            owed = tuple(sorted(place for place in {*old.places, *places} if place >= first_owed))
            if failed is not None:
                known = old if old.id == offered[failed]["id"] else Held((), offered[failed]["id"], since=now)
                pause = min(_FIRST_PAUSE * 2 ** min(known.attempts, 20), longest_pause)
                held[user] = replace(
                    known, places=owed, cause=cause, attempts=known.attempts + 1, tried=now, due=now + pause
                )
            elif owed:
                held[user] = Held(owed)
        return Bookmark(max(self.next, max(offered) + 1), held, self.outage if refused else "")


def user_of(notice: Notice) -> str:
    return str(notice.get("user", ""))
