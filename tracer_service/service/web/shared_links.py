"""Acting on the networks that an edge reports: an account over the event's limit becomes a suspect."""

import time
from collections.abc import Mapping
from functools import partial

from tracer_service.protocol.reports import WINDOW_SECONDS
from tracer_service.service.runtime.pipeline import verdicts
from tracer_service.service.runtime.queries.owners import owner
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.event import Event, read_state
from tracer_service.service.store.users import rules, sharing


async def count_networks(
    context: Context, event: Event, key_id: str, accounts: Mapping[str, Mapping[str, float]], edges: int
) -> None:
    """Count each account's networks, and act on accounts over the limit.

    An account is written `event/revocation id/row`; the row is empty for an old token. `edges` is the number of running
    edges.
    """
    policy = await sharing.policy(context.db, event)
    # Each other edge may have seen one more network, which it reports only if asked. So ask once the count is this
    # high.
    near = policy.max_networks + 1 - max(edges - 1, 0)
    counts = await sharing.merge(context.db, event, key_id, accounts, WINDOW_SECONDS, near)
    over = {account: count for account, count in counts.items() if count > policy.max_networks}
    if not over or (state := await read_state(context.db, event)).closed:
        return
    for account, count in over.items():
        _, revocation_id, row = account.split("/")
        standing = await owner(context.db, event, revocation_id, int(row) if row else None)
        # A link from before a reissue is revoked already.
        if standing and event.revocation_id(standing.row, standing.reissues) == revocation_id:
            rule = partial(
                rules.suspect_of_sharing,
                counts={"networks": count, "max_networks": policy.max_networks, "seconds": WINDOW_SECONDS},
                reissues=standing.reissues,
                now=time.time(),
                enforce=policy.disconnect and state.settings.mode == "enforce",
            )
            await verdicts.apply(context, event, standing.user, rule)
