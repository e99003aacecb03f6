"""Changing users' standings: from a feed's findings, and at an operator's word."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import structlog

from tracer_service.runtime.replica import wakeups
from tracer_service.runtime.replica.context import Context
from tracer_service.store.event import Event, Feed
from tracer_service.store.feeds import records
from tracer_service.store.users import roster, rules, standings
from tracer_service.store.users.outbox import Notice
from tracer_service.store.users.rules import Change, Standing
from tracer_service.tracing.history import Finding, Mark, Reinstatement

log = structlog.get_logger(__name__)


async def announce(context: Context, feed: Feed, marks: Sequence[Mark], announced: int) -> None:
    """Pass on the findings among marks[announced:].

    A feed and its event are in different cluster slots, so this is a second step after the commit. It is
    safe to repeat, and readers do it too: nobody sees a feed accuse a user who still looks untouched.
    """
    if announced >= len(marks):
        return
    pardons: Counter[int] = Counter()
    for index, mark in enumerate(marks):
        if isinstance(mark, Reinstatement):
            pardons[mark.row] += mark.fresh
        elif isinstance(mark, Finding) and index >= announced:
            [user] = await roster.names(context.db, feed.event, [mark.row])
            finding = {
                "feed": feed.name,
                "segment": mark.segment,
                "score": mark.score,
                "threshold": mark.threshold,
            }
            enforce = feed.event.settings.mode == "enforce"
            rule = partial(rules.accuse, finding=finding, pardons=pardons[mark.row], enforce=enforce)
            await apply(context, feed.event, user, rule)
    await records.mark_announced(context.db, feed, len(marks))


async def apply(context: Context, event: Event, user: str, rule: Callable[[Standing], Change | None]) -> Standing:
    return await standings.change(context.db, event, user, rule, partial(_publish, context))


def _publish(context: Context, notice: Notice) -> None:
    context.wakeups.announce(wakeups.NEW_NOTICE)
    context.metrics.disconnects.labels(notice["event"]).inc(notice["type"] == "disconnect")
    details = {name: value for name, value in notice.items() if name not in ("event", "type", "time")}
    log.info(notice["type"], event_name=notice["event"], **details)
