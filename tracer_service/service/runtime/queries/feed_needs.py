"""The conditions of an event's feeds."""

import time
from collections.abc import Iterator

from tracer_service.service.runtime.queries.conditions import Condition, Need, counted
from tracer_service.service.runtime.queries.feed_table import FeedRow, FeedTable
from tracer_service.service.runtime.queries.ledger import Ledger

# Allow a detector this long to reconnect before reporting it as silent.
_SILENT_SECONDS = 60


def of_feeds(table: FeedTable, ledger: Ledger) -> Iterator[Need]:
    corrects = table.item.event.settings.revision_in_force > 1
    # The verb for one feed and for several, the rest of the sentence, and the advice.
    wording = {
        Condition.NO_OWNER: (
            "is",
            "are",
            "not being traced",
            "Nothing is lost. Add a replica, or raise TRACER_MEMORY_LIMIT.",
        ),
        Condition.ONLY_DISCARDS: (
            "has",
            "have",
            "only detections that cannot be scored",
            "Nobody can be caught there. The feed's counts show whether they are unreadable, repeated or discarded.",
        ),
        Condition.NO_SIGNAL: (
            "has",
            "have",
            "no signal",
            "Check that it shows this event, and that `tracer check-stream` finds your stream marked.",
        ),
        Condition.OUT_OF_STEP: (
            "is",
            "are",
            "out of step",
            "The service corrects that; you should still repair the detector."
            if corrects
            else "Nobody is caught until the detector is repaired.",
        ),
        Condition.BACKLOG: ("is", "are", "waiting to be traced", "Nothing is lost. If it lasts, add a replica."),
        Condition.FAR_FROM_HEAD: (
            "is",
            "are",
            f"far behind the head, {table.item.state.head:,}",
            "After a catch, detections up to the head are discarded. If the head is wrong, publish the correct one.",
        ),
        Condition.SILENT: (
            "has",
            "have",
            "gone silent with nobody cut off",
            "Check the detector. If the restream is gone for good, retire the feed.",
        ),
    }
    for condition, (one, many, text, advice) in wording.items():
        rows = table.select(condition.kind) if table.counts[condition.kind] else []
        if condition is Condition.SILENT:
            rows = [row for row in rows if _is_unexplained(row, ledger)]
        if rows:
            place = {"show": condition.kind} | ({"feed": rows[0].feed} if len(rows) == 1 else {})
            said = f"{counted(len(rows), f'feed {one}', f'feeds {many}')} {text}."
            yield Need(condition, said, advice, place, [{"feed": row.feed} for row in rows])


def _is_unexplained(silent: FeedRow, ledger: Ledger) -> bool:
    last = silent.last_detection or 0
    return time.time() - last > _SILENT_SECONDS and not ledger.explains_stop(silent.feed, last)
