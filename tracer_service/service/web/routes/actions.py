"""Operators' actions on users. A request may state the status that it expects; the reply says if nothing changed."""

from functools import partial

from fastapi import APIRouter
from pydantic import BaseModel, Field

from tracer_service.service.runtime.pipeline import verdicts
from tracer_service.service.runtime.queries import accounts
from tracer_service.service.runtime.replica.context import Context
from tracer_service.service.store.errors import Conflict, NotFound
from tracer_service.service.store.event import Event
from tracer_service.service.store.users import rules
from tracer_service.service.store.users.rules import Rule, Status
from tracer_service.service.web.callers import Caller
from tracer_service.service.web.dependencies import OPERATORS, TheCaller, TheContext, TheEvent, User
from tracer_service.service.web.routes.users import standing_fields
from tracer_service.service.web.schemas import Body, StandingReply, UserId
from tracer_service.system.log import Log

log = Log(__name__)
router = APIRouter(prefix="/events/{event}", tags=["users"], dependencies=OPERATORS)


class Decision(Body):
    note: str = Field(default="", max_length=500, description="The reason. It is kept in the notice and the log.")
    expect: Status | None = Field(default=None, description="Act only on a user who has this status.")


class UserDecision(Decision):
    expect_sequence: int | None = Field(default=None, ge=0, description="Act only if `user_sequence` is still this.")


class Reinstatement(UserDecision):
    reissue: bool = Field(default=False, description="Keep the user's old tokens revoked, as after a stolen password.")


class Confirmations(Decision):
    users: list[UserId] = Field(max_length=1000, fail_fast=True)


class Outcome(StandingReply):
    changed: bool = Field(description="False if the user had this status already. The note is then not stored.")
    detail: str | None = Field(description="An explanation, if nothing was changed.")


class Confirmed(BaseModel):
    confirmed: list[str]
    unchanged: list[str] = Field(description="The users in `confirmed` who were already disconnected.")
    refused: dict[str, str] = Field(description="For each user who was not confirmed, the reason.")


_NO_BODY, _DEFAULT_REINSTATEMENT = UserDecision(), Reinstatement()


@router.post("/users/{user}/disconnect")
async def disconnect_user(
    context: TheContext, caller: TheCaller, event: TheEvent, user: User, body: UserDecision = _NO_BODY
) -> Outcome:
    """Disconnect by hand, with or without evidence."""
    return await _act(context, caller, event, user, body, partial(rules.disconnect, note=body.note))


@router.post("/users/{user}/confirm")
async def confirm_suspect(
    context: TheContext, caller: TheCaller, event: TheEvent, user: User, body: UserDecision = _NO_BODY
) -> Outcome:
    """Disconnect a suspect, whether reported by observe mode or for a shared link. Other users are refused."""
    return await _act(context, caller, event, user, body, partial(rules.confirm, note=body.note))


@router.post("/confirmations")
async def confirm_suspects(context: TheContext, caller: TheCaller, event: TheEvent, body: Confirmations) -> Confirmed:
    """Confirm several suspects. A user who is not a suspect, or does not match `expect`, is listed under `refused`."""
    reply, decision = (
        Confirmed(confirmed=[], unchanged=[], refused={}),
        UserDecision(note=body.note, expect=body.expect),
    )
    for user in dict.fromkeys(body.users):
        try:
            if not (await confirm_suspect(context, caller, event, user, decision)).changed:
                reply.unchanged.append(user)
            reply.confirmed.append(user)
        except (Conflict, NotFound) as error:
            reply.refused[user] = str(error)
    return reply


@router.post("/users/{user}/reinstate")
async def reinstate_user(
    context: TheContext, caller: TheCaller, event: TheEvent, user: User, body: Reinstatement = _DEFAULT_REINSTATEMENT
) -> Outcome:
    """Restore service, or dismiss a suspect. For an accused user, only later segments count from now on."""
    rule = await verdicts.reinstatement(context, event, user, body.note)
    if body.reissue:
        rule = partial(rules.reissue, note=body.note, after=rule)
    return await _act(context, caller, event, user, body, rule)


@router.post("/users/{user}/reissue")
async def reissue_user(
    context: TheContext, caller: TheCaller, event: TheEvent, user: User, body: UserDecision = _NO_BODY
) -> Outcome:
    """Permanently revoke the user's current tokens. New tokens get a new revocation id, and the status is unchanged."""
    return await _act(context, caller, event, user, body, partial(rules.reissue, note=body.note))


async def _act(
    context: Context, caller: Caller, event: Event, user: str, decision: UserDecision, rule: Rule
) -> Outcome:
    rule = rules.made_by(rules.only_if(rule, decision.expect, decision.expect_sequence), caller.name)
    standing, changed = await verdicts.apply(context, event, user, rule)
    detail = None
    if not changed:
        detail = f"user {user!r:.80} is {standing.status} already, so nothing was changed"
        detail += " and the note was not stored" if decision.note else ""
        log.info("an action changed nothing", event=event.name, user=user, note=decision.note)
    account = await accounts.with_ban(context.db, standing)
    return Outcome(**standing_fields(event, account), changed=changed, detail=detail)
