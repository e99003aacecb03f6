"""How far a disconnect taints a feed, and lowering that once the head proves to have been wrong."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from tracer_service.tracing.feed import numbering
from tracer_service.tracing.history.feed_history import History
from tracer_service.tracing.history.milestones import CutOff, SetAside, TaintLifted


@dataclass(frozen=True)
class Taint:
    history: History
    head: int
    delay: int
    # False for inputs that were logged in format 1, which believed every number.
    doubts_numbers: bool

    def limit(self, step: int) -> int:
        """The last segment, as this feed numbers them, that a user who was cut off at this step may have fetched."""
        segments = self.history.segments_of(stop=step)
        if not self.doubts_numbers:
            return max(int(segments[-1]) + self.delay, self.head)
        position = numbering.position(segments)
        if self.head < 0:
            return position + self.delay
        head = max(self.head + self.history.proven_offset(step), 0)
        # No restream shows what the edge is far from having.
        return head if position > head + numbering.LARGEST_GAP else max(position + self.delay, head)

    def lowered(self) -> Iterator[TaintLifted | SetAside]:
        """A milestone for every limit that was taken from a higher head than today's."""
        history, step = self.history, len(self.history)
        if history.tainted_through > self.head + min(history.proven_offset(), 0):
            limits = []
            for milestone in reversed(history.milestones):
                if (
                    isinstance(milestone, CutOff)
                    and milestone.tainted_through >= 0
                    and milestone.step > history.horizon
                ):
                    limits.append(self.limit(milestone.step))
                    if limits[-1] >= history.tainted_through:
                        break
            if limits and limits[-1] < history.tainted_through:
                yield TaintLifted(step, max(limits))
        for *_, pardon in history.pardons.values():
            if pardon.through > (through := max(pardon.detected, self.head)):
                yield replace(pardon, step=step, through=through)
