"""Finding the user behind a leaked link."""

import re

from fastapi import APIRouter, HTTPException
from pydantic import Field

from tracer_service.protocol.tokens import Holder, holder_in
from tracer_service.service.runtime.queries.owners import owner
from tracer_service.service.store.errors import NotFound
from tracer_service.service.web.dependencies import READERS, TheContext, TheEvent
from tracer_service.service.web.routes.users import standing_fields
from tracer_service.service.web.schemas import Body, StandingReply

router = APIRouter(prefix="/events/{event}", tags=["users"], dependencies=READERS)


class Leak(Body):
    text: str = Field(max_length=16_384, description="A token, an address that holds one, or a revocation id.")


class Owner(StandingReply):
    reissued: bool = Field(description="Whether a reissue has already revoked this token or id.")


@router.post("/whose")
async def find_owner(context: TheContext, event: TheEvent, body: Leak) -> Owner:
    """Find a token's user. Expiry and signature are not checked, so tokens made with an old key are recognised too."""
    as_id = body.text.strip().lower()
    holder = Holder(event.name, as_id, None) if re.fullmatch("[0-9a-f]{32}", as_id) else holder_in(body.text)
    if holder is None:
        raise HTTPException(
            422, "this text has no whole token and is not a revocation id; a CDN's address names no user"
        )
    if holder.event != event.name:
        raise NotFound(f"this token is for event {holder.event!r:.80}, not {event.name}")
    standing = await owner(context.db, event, holder.revocation_id, holder.row)
    if standing is None:
        raise NotFound(f"no user of event {event.name} has had this revocation id")
    fields = standing_fields(event, standing)
    return Owner(**fields, reissued=fields["revocation_id"] != holder.revocation_id)
