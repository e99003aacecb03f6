"""Changing users' standings, because of a feed's findings or an operator's action."""

import asyncio
from functools import partial

from tracer_service.service.runtime.replica import wakeups
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.event import Event, Feed, read_state
from tracer_service.service.store.feeds import records
from tracer_service.service.store.users import roster, rules, standings
from tracer_service.service.store.users.outbox import Notice
from tracer_service.service.store.users.rules import Rule, Standing
from tracer_service.system.log import Log
from tracer_service.tracing.feed.record import Record
from tracer_service.tracing.history.milestones import Finding

log = Log(__name__)


async def announce(context: Context, feed: Feed, record: Record, announced: int) -> None:
    """Apply the record's findings to the users' standings, skipping the feed's first `announced` milestones.

    A feed and its event are in different Redis Cluster slots, so this cannot be part of the feed's commit. It is safe
    to repeat. Readers call it too, so that they never show a feed accusing a user whose standing is unchanged.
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
                    event=event.name,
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
            # Disconnect only if the event was in enforce mode at the time of the detection, and still is.
            enforce = state.changes.get("mode", event.settings.mode) == now.settings.mode == "enforce"
            pardons = state.pardon_counts.get(milestone.row, 0)
            await apply(context, event, user, partial(rules.accuse, finding=finding, pardons=pardons, enforce=enforce))
    await records.mark_announced(context.db, feed, milestones)


async def apply(context: Context, event: Event, user: str, rule: Rule) -> tuple[Standing, bool]:
    """Apply a rule to a user. Return the new standing, and whether this call changed it."""
    return await standings.change(context.db, event, user, rule, partial(_publish, context))


def _publish(context: Context, notice: Notice) -> None:
    context.wakeups.announce(wakeups.NEW_NOTICE)
    context.metrics.disconnects.labels(notice["event"]).inc(notice["type"] == "disconnect")
    details = {name: value for name, value in notice.items() if name not in ("event", "type", "time")}
    log.info(notice["type"], notice=notice["type"], event=notice["event"], **details)
