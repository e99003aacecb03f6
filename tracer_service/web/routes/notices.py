"""What the event has published, oldest first."""

from typing import Annotated

from fastapi import APIRouter, Query

from tracer_service.store.users import outbox
from tracer_service.tracing.settings import MAX_USER_ID
from tracer_service.web.dependencies import READERS, TheContext, TheEvent
from tracer_service.web.schemas import AccusationPage, NoticePage

router = APIRouter(prefix="/events/{event}", tags=["notices"])
First = Annotated[int, Query(ge=0, le=1 << 40, description="How many to skip.")]
PageSize = Annotated[int, Query(ge=1, le=1000)]
Part = Annotated[str, Query(max_length=MAX_USER_ID, description="Part of a name, in either case.")]


@router.get("/accusations", dependencies=READERS)
async def list_accusations(
    context: TheContext, event: TheEvent, start: First = 0, count: PageSize = 1000
) -> AccusationPage:
    """Every disconnect message, including those of users who were later reinstated."""
    found = await outbox.accusations(context.db, event, start, count + 1)
    return AccusationPage.model_validate(_page("accusations", found, start, count))


@router.get("/notices", dependencies=READERS)
async def list_notices(context: TheContext, event: TheEvent, start: First = 0, count: PageSize = 1000) -> NoticePage:
    """The audit trail: creation, suspicions, disconnects and reinstatements."""
    found = await outbox.notices(context.db, event, start, count + 1)
    return NoticePage.model_validate(_page("notices", found, start, count))


def _page(name: str, found: list[outbox.Notice], start: int, count: int) -> dict[str, object]:
    return {name: found[:count], "next": start + count if len(found) > count else None}
