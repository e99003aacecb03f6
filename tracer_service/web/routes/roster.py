"""Who is enrolled."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel

from tracer_service.store.users import roster
from tracer_service.web.dependencies import READERS, TheContext, TheEvent
from tracer_service.web.routes.notices import First

router = APIRouter(prefix="/events/{event}", tags=["users"])


class RosterPage(BaseModel):
    users: list[str]
    next: int | None
    enrolled: int


@router.get("/users", dependencies=READERS)
async def list_users(
    context: TheContext, event: TheEvent, start: First = 0, count: Annotated[int, Query(ge=1, le=50_000)] = 1000
) -> RosterPage:
    """The enrolled ids, in the order of their rows."""
    users, enrolled = await roster.page(context.db, event, start, count)
    end = start + len(users)
    return RosterPage(users=users, next=end if users and end < enrolled else None, enrolled=enrolled)
