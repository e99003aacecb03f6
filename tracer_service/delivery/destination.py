"""What the outbox needs of a place that notices go to."""

from collections.abc import Collection, Sequence
from typing import Any, Protocol


class DeliveryFailed(Exception):
    """The destination did not confirm. The same notices will be offered again, after at least `pause` seconds."""

    def __init__(self, cause: str, pause: float = 0.0, status: int | None = None) -> None:
        super().__init__(cause)
        self.pause, self.status = pause, status


class NoticesRefused(DeliveryFailed):
    """The destination took all but the notices with these ids. Other users' notices need not wait for them."""

    def __init__(self, cause: str, ids: Collection[str]) -> None:
        super().__init__(cause)
        self.ids = ids


class Destination(Protocol):
    name: str
    # How many new notices it is offered at once. The same users' stuck notices come on top.
    batch: int
    # The longest pause between attempts while it fails.
    patience: float

    async def deliver(self, notices: Sequence[dict[str, Any]]) -> None:
        """Deliver all of them in order, or raise DeliveryFailed."""

    async def close(self) -> None: ...
