"""Rebuilding a FeedTracer from its record. Findings are read from the record, and never decided again."""

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.feed.record import Outcome, Record
from tracer_service.tracing.feed.tracer import Checkpoint, FeedTracer
from tracer_service.tracing.schemes.base import Scheme


class Recovery:
    """Replays the record into a new tracer, one step at a time so that the caller can interrupt it.

    It starts at the checkpoint if there is a usable one, and otherwise where the current screens started.
    """

    def __init__(self, scheme: Scheme, code: Code, record: Record, checkpoint: Checkpoint | None = None) -> None:
        self._record, self._scored = record, record.having(Outcome.SCORED)
        start = self._screens_began() if scheme.has_horizon else Checkpoint(0, 0, {})
        if checkpoint and checkpoint.steps >= start.steps and checkpoint.milestones >= start.milestones:
            start = checkpoint
        self.first_step = start.steps
        self.tracer = FeedTracer(scheme, code, record.history(code, start.steps, start.milestones))
        self.tracer.restore(start, record)

    def advance(self) -> bool:
        """Replay one step or milestone. Returns False when there is none left."""
        history, milestones = self.tracer.history, self._record.milestones
        milestone, step = (
            history.milestone_count - self._record.milestones_before,
            len(history) - self._record.steps_before,
        )
        if milestone < len(milestones) and milestones[milestone].step <= len(history):
            self.tracer.apply(milestones[milestone])
        elif step < len(self._scored):
            self.tracer.score(self._scored[step].item())
        else:
            return False
        return True

    def finish(self) -> FeedTracer:
        while self.advance():
            pass
        return self.tracer

    def _screens_began(self) -> Checkpoint:
        record = self._record
        if (place := record.promotion()) is not None:
            return Checkpoint(record.milestones[place].step, record.milestones_before + place + 1, {})
        # In lone mode the screen is derived from the history, so nothing needs replaying.
        return Checkpoint(
            record.steps_before + len(self._scored), record.milestones_before + len(record.milestones), {}
        )
