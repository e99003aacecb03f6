"""Named operators, and the log of what everyone did."""

from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from tracer_service.service.store import team
from tracer_service.service.store.team import RoleName
from tracer_service.service.web.dependencies import ADMIN, TheCaller, TheContext
from tracer_service.service.web.schemas import Body

router = APIRouter(tags=["operators"], dependencies=ADMIN)


class NewOperator(Body):
    name: str = Field(
        max_length=128,
        pattern=r"^[^\s\p{C}()]([^\p{C}()]*[^\s\p{C}()])?$",
        description="Behind a sign-in proxy, the name that it sends, such as an e-mail address.",
    )
    role: RoleName


class OperatorReply(BaseModel):
    name: str
    role: RoleName
    added: str
    added_by: str


class AddedOperator(OperatorReply):
    token: str = Field(description="It is shown only this once.")


class OperatorList(BaseModel):
    operators: list[OperatorReply]


class Activity(BaseModel):
    time: str
    by: str
    action: str
    event: str | None
    user: str | None
    details: dict[str, Any]


class ActivityPage(BaseModel):
    entries: list[Activity]
    next: str | None


@router.post("/operators", status_code=201)
async def add_operator(context: TheContext, caller: TheCaller, body: NewOperator) -> AddedOperator:
    operator, token = await team.add_operator(context.db, body.name, body.role, caller.name)
    return AddedOperator(**vars(operator), token=token)


@router.get("/operators")
async def list_operators(context: TheContext) -> OperatorList:
    return OperatorList(operators=[OperatorReply(**vars(each)) for each in await team.operators(context.db)])


@router.delete("/operators/{name}", status_code=204)
async def remove_operator(context: TheContext, name: str) -> None:
    """Remove an operator. Their token stops working at once, on every replica."""
    await team.remove_operator(context.db, unquote(name))


@router.get("/activity")
async def read_activity(
    context: TheContext,
    start: Annotated[str, Query(pattern=r"^([0-9]{1,15}-[0-9]{1,15})?$", description="The last page's `next`.")] = "",
    count: Annotated[int, Query(ge=1, le=1000)] = 1000,
) -> ActivityPage:
    """Who made each decision and change, oldest first."""
    entries, following = await team.activity_page(context.db, start, count)
    return ActivityPage.model_validate({"entries": entries, "next": following})
