"""How far one destination has got through one event's notices. Pure: deliveries.py stores it.

A notice that the destination refuses is *stuck*. It is set aside and tried again, while other users' notices go on.
Its user's later notices are kept behind it, so that the last one to arrive about a user is always the latest.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from tracer_service.store.users.outbox import Notice

_FIRST_PAUSE = 0.25


@dataclass(frozen=True)
class Held:
    """One user's notices that are set aside. The other fields describe the first, once it has been refused."""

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
    # The place of the first notice that has not been offered.
    next: int
    # By user. The creation notice is about no user, and goes under "".
    held: Mapping[str, Held] = field(default_factory=dict)
    # Why the destination takes nothing at all, while that lasts.
    outage: str = ""

    @property
    def delivered(self) -> int:
        """The place of the first notice that is still owed."""
        return min((each.places[0] for each in self.held.values()), default=self.next)

    @property
    def passed(self) -> int:
        """How many notices after that one have been delivered or dropped."""
        return self.next - self.delivered - sum(len(each.places) for each in self.held.values())

    @property
    def stuck(self) -> dict[str, Held]:
        return {user: each for user, each in self.held.items() if each.cause}

    def owes(self, place: int) -> bool:
        return place >= self.next or any(place in each.places for each in self.held.values())

    def before(self, fresh: Collection[Notice]) -> list[int]:
        """The places of the held notices that must be offered ahead of these new ones."""
        return [place for user in set(map(user_of, fresh)) & self.held.keys() for place in self.held[user].places]

    def due(self, now: float, most: int) -> list[int]:
        """The places of the notices to try again, those that have waited longest first."""
        ready = sorted((each.due, each.places[0]) for each in self.held.values() if each.due <= now)
        return [place for _, place in ready[:most]]

    def settled(
        self, offered: Mapping[int, Notice], refused: Collection[str], cause: str, now: float, longest_pause: float
    ) -> "Bookmark":
        """After the destination has taken all of `offered` but the notices whose ids are in `refused`."""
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
