"""Changing users' standings: from a feed's findings, and at an operator's word."""

import asyncio
from functools import partial

import structlog

from tracer_service.runtime.replica import wakeups
from tracer_service.runtime.replica.context import Context
from tracer_service.store.event import Event, Feed, read_state
from tracer_service.store.feeds import records
from tracer_service.store.users import roster, rules, standings
from tracer_service.store.users.outbox import Notice
from tracer_service.store.users.rules import Rule, Standing
from tracer_service.tracing.feed.record import Record
from tracer_service.tracing.history.milestones import Finding

log = structlog.get_logger(__name__)


async def announce(context: Context, feed: Feed, record: Record, announced: int) -> None:
    """Pass on the findings among the record's milestones, but for the feed's first `announced`.

    A feed and its event are in different cluster slots, so this is a second step after the commit. It is
    safe to repeat, and readers do it too: nobody sees a feed accuse a user who still looks untouched.
    """
    event, milestones = feed.event, record.milestones_before + len(record.milestones)
    if announced >= milestones:
        return
    state = record.milestone_state()
    for index, milestone in enumerate(record.milestones, record.milestones_before):
        state.apply(milestone)
        if isinstance(milestone, Finding) and index >= announced:
            [user], now = await asyncio.gather(
                roster.owners(context.db, event, [milestone.row]), read_state(context.db, event)
            )
            if user is None:
                log.warning(
                    "a user whom a rollback forgot is restreaming; only the bundled edge refuses their tokens",
                    event_name=event.name,
                    feed=feed.name,
                    revocation_id=event.revocation_id(milestone.row),
                )
                continue
            finding = {
                "feed": feed.name,
                "segment": milestone.segment,
                "score": milestone.score,
                "threshold": milestone.threshold,
            }
            # After a switch to observing, not even a detection from before it disconnects anyone.
            enforce = state.changes.get("mode", event.settings.mode) == now.settings.mode == "enforce"
            pardons = state.pardon_counts.get(milestone.row, 0)
            await apply(context, event, user, partial(rules.accuse, finding=finding, pardons=pardons, enforce=enforce))
    await records.mark_announced(context.db, feed, milestones)


async def apply(context: Context, event: Event, user: str, rule: Rule) -> tuple[Standing, bool]:
    """The new standing, and whether this call changed it."""
    return await standings.change(context.db, event, user, rule, partial(_publish, context))


def _publish(context: Context, notice: Notice) -> None:
    context.wakeups.announce(wakeups.NEW_NOTICE)
    context.metrics.disconnects.labels(notice["event"]).inc(notice["type"] == "disconnect")
    details = {name: value for name, value in notice.items() if name not in ("event", "type", "time")}
    log.info(notice["type"], event_name=notice["event"], **details)
