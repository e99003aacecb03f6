"""An event's notices, oldest first, and the stuck notices that a destination refuses."""

from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from tracer_service.service.runtime.replica import wakeups
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.errors import NotFound
from tracer_service.service.store.users import deliveries, outbox
from tracer_service.service.web.dependencies import OPERATORS, READERS, TheContext, TheEvent
from tracer_service.service.web.schemas import AccusationPage, Body, NoticePage
from tracer_service.system.log import Log
from tracer_service.tracing.settings import MAX_USER_ID

log = Log(__name__)
router = APIRouter(prefix="/events/{event}", tags=["notices"])
First = Annotated[int, Query(ge=0, le=1 << 40, description="How many to skip.")]
PageSize = Annotated[int, Query(ge=1, le=1000)]
Part = Annotated[str, Query(max_length=MAX_USER_ID, description="Part of a name. Case is ignored.")]


class StuckNotice(BaseModel):
    id: str
    destination: str
    type: str
    user: str | None = Field(description="Null for the creation notice.")
    cause: str = Field(description="The destination's latest answer.")
    attempts: int
    since: str = Field(description="The time of the first refusal.")
    tried: str = Field(description="The time of the latest attempt.")
    waiting: int = Field(description="How many later notices about this user are waiting for this one.")


class StuckPage(BaseModel):
    stuck: list[StuckNotice]
    total: int
    next: int | None


class StuckChoice(Body):
    destination: str = Field(max_length=32, description="mqtt, webhook or akamai.")
    ids: list[str] = Field(min_length=1, max_length=1000)


class StuckOutcome(BaseModel):
    changed: list[str]
    not_stuck: list[str] = Field(description="Delivered or dropped meanwhile, or never stuck at this destination.")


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


@router.get("/stuck-notices", dependencies=READERS)
async def list_stuck_notices(
    context: TheContext, event: TheEvent, start: First = 0, count: PageSize = 1000
) -> StuckPage:
    """List the stuck notices, oldest first. Each is retried automatically, at least once a minute."""
    found = [
        (name, held)
        for name in context.destination_names
        for held in (await deliveries.load(context.db, event, name)).bookmark.stuck.values()
    ]
    page = sorted(found, key=lambda each: each[1].places[0])[start : start + count]
    notices = await outbox.notices_at(context.db, event, [held.places[0] for _, held in page])
    rows = [
        StuckNotice(
            id=held.id,
            destination=name,
            type=notice["type"],
            user=notice.get("user"),
            cause=held.cause,
            attempts=held.attempts,
            since=_iso(held.since),
            tried=_iso(held.tried),
            waiting=len(held.places) - 1,
        )
        for (name, held), notice in zip(page, notices, strict=False)
    ]
    return StuckPage(stuck=rows, total=len(found), next=start + count if start + count < len(found) else None)


@router.post("/stuck-notices/retry", dependencies=OPERATORS)
async def retry_stuck_notices(context: TheContext, event: TheEvent, choice: StuckChoice) -> StuckOutcome:
    """Retry these notices now. Any that are refused again stay in the list."""
    return _outcome(context, choice, await deliveries.retry(context.db, event, _known(context, choice), {*choice.ids}))


@router.post("/stuck-notices/drop", dependencies=OPERATORS)
async def drop_stuck_notices(context: TheContext, event: TheEvent, choice: StuckChoice) -> StuckOutcome:
    """Give up sending these notices to this destination, so that later ones can follow. They stay in `/notices`."""
    dropped = await deliveries.drop(context.db, event, _known(context, choice), {*choice.ids})
    for notice, user in dropped.items():
        log.warning("notice dropped", event=event.name, destination=choice.destination, id=notice, user=user)
    return _outcome(context, choice, dropped)


def _known(context: Context, choice: StuckChoice) -> str:
    if choice.destination not in context.destination_names:
        raise NotFound(f"there is no destination {choice.destination!r}, only {', '.join(context.destination_names)}")
    return choice.destination


def _outcome(context: Context, choice: StuckChoice, changed: dict[str, str]) -> StuckOutcome:
    context.wakeups.announce(wakeups.NEW_NOTICE)
    return StuckOutcome(changed=list(changed), not_stuck=[each for each in choice.ids if each not in changed])


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _page(name: str, found: list[outbox.Notice], start: int, count: int) -> dict[str, object]:
    return {name: found[:count], "next": start + count if len(found) > count else None}
