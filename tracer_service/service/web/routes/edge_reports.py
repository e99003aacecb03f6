"""Edges' reports, the list of edges, and an event's policy on shared links."""

import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Annotated
from urllib.parse import unquote

from fastapi import APIRouter, Depends, HTTPException, Path
from pydantic import BaseModel, Field, StringConstraints

from tracer_service.protocol.reports import MOST_EVENTS, MOST_IN_A_REPORT, MOST_NETWORKS, WINDOW_SECONDS, edge_name
from tracer_service.service.runtime.pipeline import verdicts
from tracer_service.service.runtime.queries.owners import owner
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.catalogue import EVENT_NAME
from tracer_service.service.store.errors import NotFound
from tracer_service.service.store.event import Event, read_state
from tracer_service.service.store.replicas import edges
from tracer_service.service.store.replicas.edges import Edge, State
from tracer_service.service.store.users import rules, sharing
from tracer_service.service.store.users.sharing import Policy
from tracer_service.service.web.dependencies import ADMIN, EDGES, OPERATORS, READERS, TheContext, TheEvent
from tracer_service.service.web.schemas import Body
from tracer_service.system.log import Log

log = Log(__name__)
router = APIRouter(tags=["edge"])
Account = Annotated[str, StringConstraints(pattern=f"^{EVENT_NAME.pattern}/[0-9a-f]{{32}}/[0-9]{{0,10}}$")]
Hash = Annotated[str, StringConstraints(pattern="^[0-9a-f]{4,16}$")]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class ListState(Body):
    list_age_seconds: Seconds | None = Field(description="Time since the list was last refreshed; null if never.")
    stale: bool = Field(description="Whether viewers are being served while the list cannot be refreshed.")


class EdgeReport(Body):
    events: dict[Annotated[str, StringConstraints(max_length=64)], ListState] = Field(max_length=MOST_EVENTS)
    token_keys: list[Hash] = Field([], max_length=200, description="Fingerprints of the token keys that it accepts.")
    key_id: Hash = Field(description="Identifies the hashing key. Only hashes made with the same key are combined.")
    accounts: dict[Account, Annotated[dict[Hash, Seconds], Field(max_length=MOST_NETWORKS)]] = Field(
        max_length=MOST_IN_A_REPORT, description="By `event/revocation id/row`, the age of each network's hash."
    )
    lost: int = Field(ge=0, description="Requests and accounts that the edge could not count, for lack of space.")
    stopping: bool = False


class ReportReply(BaseModel):
    wanted: list[str] = Field(description="The accounts to report even if they use one network.")
    wrong_keys: bool = Field(description="Whether the edge lacks the keys of the tokens that the service issues.")


class EdgeReply(BaseModel):
    edge: str
    state: State
    silent_seconds: float
    events: dict[str, ListState] = Field(description="The state of each event's list, as of the edge's last report.")
    lost: int


class EdgeList(BaseModel):
    edges: list[EdgeReply]


class PolicyChange(Body):
    max_networks: int | None = Field(
        None,
        ge=2,
        le=250,
        strict=True,
        description="The most networks that one account may use in a minute, over all edges.",
    )
    disconnect: bool | None = Field(None, description="Disconnect without an operator, in enforce mode.")


async def _name(edge: Annotated[str, Path(description="The edge's name.")]) -> str:
    try:
        return edge_name(unquote(edge))
    except ValueError as error:
        raise HTTPException(422, str(error)) from None


EdgeName = Annotated[str, Depends(_name)]


@router.put("/edges/{edge}", dependencies=EDGES)
async def report_edge(context: TheContext, name: EdgeName, body: EdgeReport) -> ReportReply:
    """`tracer edge` sends this every 2 seconds, and once more when it stops."""
    events = {event.name: event for event in await context.catalogue.all()}
    served = {event: state.model_dump() for event, state in body.events.items() if event in events}
    # List this edge under every event that is on air, because those need an edge even before their first viewer.
    on_air = [item.event.name for item in context.inventory.latest if item.state.head_moved and not item.state.closed]
    lists = {event: {"list_age_seconds": None, "stale": False} for event in on_air} | served
    issuer = context.token_issuer
    wrong_keys = bool(issuer and body.token_keys and issuer.fingerprints.isdisjoint(body.token_keys))
    listed = await edges.announce(context.db, name, Edge(time.time(), lists, body.lost, body.stopping, wrong_keys))
    running, wanted = sum(edge.is_running for edge in listed.values()), list[str]()
    by_event = defaultdict[str, dict[str, dict[str, float]]](dict)
    for account, ages in body.accounts.items():
        by_event[account.partition("/")[0]][account] = ages
    for event in (events[each] for each in served):
        # The event may be deleted meanwhile.
        with suppress(NotFound):
            if event.name in by_event:
                await count_networks(context, event, body.key_id, by_event[event.name], running)
            wanted += await sharing.wanted(context.db, event, WINDOW_SECONDS) if running > 1 else []
    return ReportReply(wanted=wanted, wrong_keys=wrong_keys)


@router.get("/edges", dependencies=READERS)
async def list_edges(context: TheContext) -> EdgeList:
    """Every edge that has reported in the last day."""
    found = [
        vars(edge) | {"edge": name, "state": edge.state, "silent_seconds": round(edge.silent_seconds, 1)}
        for name, edge in (await edges.listed(context.db)).items()
    ]
    return EdgeList.model_validate({"edges": found})


@router.delete("/edges/{edge}", dependencies=OPERATORS, status_code=204)
async def forget_edge(context: TheContext, name: EdgeName) -> None:
    """Stop the alerts about an edge that has been removed. If it is still running, its next report lists it again."""
    if not await edges.forget(context.db, name):
        raise NotFound(f"there is no edge {name}")


@router.get("/events/{event}/sharing", dependencies=READERS)
async def read_sharing_policy(context: TheContext, event: TheEvent) -> Policy:
    return await sharing.policy(context.db, event)


@router.patch("/events/{event}/sharing", dependencies=ADMIN)
async def change_sharing_policy(context: TheContext, event: TheEvent, body: PolicyChange) -> Policy:
    """Change the policy on shared links. It applies from the next report about each account."""
    changes = body.model_dump(exclude_none=True)
    await sharing.change_policy(context.db, event, changes)
    log.info("sharing policy changed", event=event.name, **changes)
    return await sharing.policy(context.db, event)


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
