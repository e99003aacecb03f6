"""Drills: starting one, and reading the results."""

import time
from datetime import UTC, datetime
from typing import Literal
from urllib.parse import urlsplit

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field

from tracer_service.protocol.tokens import PLACEHOLDER, without_tokens
from tracer_service.service.runtime.drill.links import LINKS
from tracer_service.service.store.errors import Conflict
from tracer_service.service.store.event import Event, EventState, read_state
from tracer_service.service.store.sources import drills
from tracer_service.service.store.sources.drills import Drill, Link, Plan
from tracer_service.service.web.dependencies import ADMIN, OPERATORS, READERS, TheCaller, TheContext, TheEvent
from tracer_service.service.web.schemas import Body
from tracer_service.system.pirate_addresses import PirateAddress

router = APIRouter(prefix="/events/{event}", tags=["drills"])


class PlanBody(Body):
    url: str = Field(description="The edge's address, or a manifest's. `{token}` marks where the token goes.")
    kind: Literal["window", "session"] | None = Field(None, description="The kind of token that your viewers get.")
    every_seconds: int | None = Field(None, ge=10, le=7 * 86400, description="The pause before a drill repeats.")


class LinkReply(BaseModel):
    link: Link
    title: str
    state: Literal["passed", "failed", "running", "not-reached"]
    seconds: float | None = Field(description="How long it took after the link before it.")


class DrillReply(BaseModel):
    id: str
    by: str
    started: str
    state: Literal["running", "passed", "failed"]
    seconds: float
    links: list[LinkReply]
    cause: str = Field(description="Why the failed link failed.")
    segments: int = Field(description="How many segments have been scored.")
    user: str = Field(description="The test account's name in its notice.")


class DrillList(BaseModel):
    plan: PlanBody | None
    drills: list[DrillReply] = Field(description="The latest ones, newest first.")
    warnings: list[str] = Field(description="What would keep a real pirate on air although a drill passes.")


@router.put("/drill-plan", dependencies=ADMIN)
async def set_drill_plan(context: TheContext, event: TheEvent, body: PlanBody) -> PlanBody:
    """Say where drills play, and whether they repeat while the stream is on air."""
    if body.kind == "window" and event.settings.variants > 2:
        raise HTTPException(422, "an event with more than two variants has only session tokens")
    plan = Plan(_manifest(body.url.strip(), event), body.kind, body.every_seconds)
    await drills.set_plan(context.db, event, plan)
    return PlanBody(**vars(plan))


@router.post("/drills", dependencies=OPERATORS, status_code=202)
async def start_drill(context: TheContext, event: TheEvent, caller: TheCaller) -> DrillReply:
    """Start a drill. If one is running already, the reply is that one."""
    state, known = await read_state(context.db, event), await drills.of_event(context.db, event)
    if state.closed:
        raise Conflict(f"event {event.name} is closed")
    if context.token_issuer is None:
        raise Conflict("tokens are not set up: set TRACER_TOKEN_MAC_KEY and TRACER_TOKEN_PATTERN_KEY")
    if known.plan is None:
        raise Conflict(f"an admin must first give the edge's address, with `tracer drill {event.name} EDGE_URL`")
    return _reply(known.running or await drills.start(context.db, event, caller.name, time.time()))


@router.get("/drills", dependencies=READERS)
async def list_drills(context: TheContext, event: TheEvent) -> DrillList:
    known = await drills.of_event(context.db, event)
    return DrillList(
        plan=PlanBody(**vars(known.plan)) if known.plan else None,
        drills=list(map(_reply, reversed(known.kept))),
        warnings=_warnings(await read_state(context.db, event)),
    )


def _manifest(url: str, event: Event) -> str:
    try:
        parts = urlsplit(PirateAddress(url).url)
    except ValueError:
        parts = urlsplit("")
    if parts.scheme not in ("http", "https") or "@" in parts.netloc:
        raise HTTPException(422, "give the edge's address, such as https://edge.example, with no user name")
    # A viewer's own address may have been pasted. Their token must not be stored, or played with.
    if PLACEHOLDER in (url := without_tokens(url)):
        return url
    before, _, manifest = f"{parts.path.rstrip('/')}/".partition(f"/{event.name}/")
    path = f"{before.rstrip('/')}/{PLACEHOLDER}/{event.name}/{manifest.rstrip('/') or 'master.m3u8'}"
    return parts._replace(path=path).geturl()


def _warnings(state: EventState) -> list[str]:
    found = []
    if state.settings.mode == "observe":
        found.append("The event is in observe mode, so a real pirate stays on air until an operator confirms them.")
    if len(state.feeds) >= state.settings.max_feeds:
        found.append("The event has used all of its max_feeds, so a new pirate's stream would be refused.")
    return found


def _reply(drill: Drill) -> DrillReply:
    links, before, end = list[LinkReply](), drill.started, drill.finished or time.time()
    for link, title in LINKS.items():
        is_next = link not in drill.passed and len(links) == len(drill.passed)
        state: Literal["passed", "failed", "running", "not-reached"] = "passed"
        if link not in drill.passed:
            state = ("failed" if drill.failed else "running") if is_next else "not-reached"
        at = drill.passed.get(link, end)
        seconds = None if state == "not-reached" else round(at - before, 1)
        links.append(LinkReply(link=link, title=title, state=state, seconds=seconds))
        before = at
    return DrillReply(
        id=drill.id,
        by=drill.by,
        started=datetime.fromtimestamp(drill.started, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        state="running" if drill.finished is None else "failed" if drill.failed else "passed",
        seconds=round(end - drill.started, 1),
        links=links,
        cause=drill.cause,
        segments=drill.scored,
        user=drill.user,
    )
