"""How far one destination has got through one event's notices, when it may refuse some and take later ones."""

from collections.abc import Collection
from dataclasses import dataclass, field

from tracer_service.store.users.outbox import Notice


@dataclass
class Bookmark:
    """Only `delivered` is stored. A successor offers everything after it again, which is allowed."""

    # The place of the first notice that has not been offered.
    next: int
    refused: dict[int, Notice] = field(default_factory=dict)

    @property
    def delivered(self) -> int:
        return min(self.refused, default=self.next)

    def settle(self, offered: dict[int, Notice], refused_ids: Collection[str]) -> None:
        """`offered` was all of `refused`, and then the notices from `next`."""
        late = [place for place, notice in self.refused.items() if notice["id"] not in refused_ids]
        self.next = max(self.next, max(offered) + 1)
        if late:
            # What overtook a notice goes again after it, so that the last word on a user is the true one.
            self.next = next(place for place in range(min(late), self.next + 1) if place not in offered)
        self.refused = {
            place: each for place, each in offered.items() if each["id"] in refused_ids and place < self.next
        }
