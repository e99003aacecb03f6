"""The roster: listing users, marking leavers, and resuming enrolment after a rollback."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from tracer_service.service.runtime.pipeline import verdicts
from tracer_service.service.store.event import read_state
from tracer_service.service.store.users import rollbacks, roster, standings
from tracer_service.service.web.dependencies import ADMIN, READERS, TheCaller, TheContext, TheEvent
from tracer_service.service.web.routes.notices import First
from tracer_service.service.web.schemas import Body, UserId
from tracer_service.system.log import Log
from tracer_service.tracing.settings import MAX_USERS

log = Log(__name__)
router = APIRouter(prefix="/events/{event}", tags=["users"])
ENROLLED_SINCE = "An upper limit on the users who were enrolled during the period that was lost; 0 for none."


class RosterPage(BaseModel):
    users: list[str]
    rows: list[int] = Field([], description="Each user's row. Left out if the rows are consecutive from `start`.")
    next: int | None
    enrolled: int


class Leavers(Body):
    users: list[UserId] = Field(max_length=1000, fail_fast=True)


class LeaverList(BaseModel):
    users: list[str]


class Left(BaseModel):
    left: int = Field(description="How many of them were subscribers until now.")


class Resumption(Body):
    enrolled_since: int = Field(ge=0, le=MAX_USERS, strict=True, description=ENROLLED_SINCE)


class Resumed(BaseModel):
    changed: bool = Field(description="False if no rollback had left rows to be skipped.")
    next_row: int


@router.get("/users", dependencies=READERS, response_model_exclude_defaults=True)
async def list_users(
    context: TheContext, event: TheEvent, start: First = 0, count: Annotated[int, Query(ge=1, le=50_000)] = 1000
) -> RosterPage:
    """The enrolled ids, in the order of their rows."""
    users, enrolled = await roster.page(context.db, event, start, count)
    end = start + len(users)
    following = end if users and end < enrolled else None
    rows = [] if list(users) == list(range(start, end)) else list(users)
    return RosterPage(users=list(users.values()), rows=rows, next=following, enrolled=enrolled)


@router.post("/resume-enrolment", dependencies=ADMIN)
async def resume_enrolment(context: TheContext, event: TheEvent, body: Resumption) -> Resumed:
    """Resume enrolment after a rollback.

    State how many enrolments may have been lost, and that many rows are skipped.
    """
    changed = await rollbacks.limit_doubt(context.db, event, body.enrolled_since)
    if changed:
        log.info("enrolment resumed", event=event.name, enrolled_since=body.enrolled_since)
    state = await read_state(context.db, event)
    return Resumed(changed=changed, next_row=state.doubt.end if state.doubt else state.rows)


@router.post("/leavers", dependencies=ADMIN)
async def remove_subscribers(context: TheContext, caller: TheCaller, event: TheEvent, body: Leavers) -> Left:
    """Revoke these users' tokens and refuse them new ones, until they are enrolled again. They keep their rows."""
    return Left(left=await verdicts.leave(context, event, body.users, caller.name))


@router.get("/leavers", dependencies=READERS)
async def list_leavers(context: TheContext, event: TheEvent) -> LeaverList:
    pages = standings.pages(context.db, event)
    return LeaverList(users=[each.user async for page in pages for each in page if each.left])
