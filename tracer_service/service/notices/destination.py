"""The interface between the outbox and a destination for notices, such as a webhook."""

from collections.abc import Collection, Sequence
from typing import Any, Protocol


class DeliveryFailed(Exception):
    """The destination did not confirm. The same notices will be offered again, after at least `pause` seconds."""

    def __init__(self, cause: str, pause: float = 0.0, status: int | None = None) -> None:
        super().__init__(cause)
        self.pause, self.status = pause, status


class NoticesRefused(DeliveryFailed):
    """The destination accepted every notice except those with these ids. Other users' notices can still be sent."""

    def __init__(self, cause: str, ids: Collection[str]) -> None:
        super().__init__(cause)
        self.ids = ids


class Destination(Protocol):
    name: str
    # The most new notices in one call to `deliver`. Stuck notices for the same users are added to these.
    batch: int
    # The longest pause between retries while the destination is failing, in seconds.
    patience: float

    async def deliver(self, notices: Sequence[dict[str, Any]]) -> None:
        """Deliver all the notices in order, or raise DeliveryFailed."""

    async def close(self) -> None: ...
