"""Which segments a disconnect taints, and lowering that limit if it came from a head that was too high."""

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
    # False for log entries of format 1, whose rules trusted every segment number and head.
    expects_wrong_numbers: bool

    def limit(self, step: int) -> int:
        """The last segment that a user who was cut off at this step may have fetched, in this feed's numbering."""
        segments = self.history.segments_of(stop=step)
        if not self.expects_wrong_numbers:
            return max(int(segments[-1]) + self.delay, self.head)
        position = numbering.position(segments)
        if self.head < 0:
            return position + self.delay
        head = max(self.head + self.history.proven_offset(step), 0)
        # A restream cannot be far ahead of the edge, so such a position is wrong and is ignored.
        return head if position > head + numbering.LARGEST_GAP else max(position + self.delay, head)

    def lowered(self) -> Iterator[TaintLifted | SetAside]:
        """A milestone that lowers each taint or pardon limit that was based on a head above the current one."""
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
