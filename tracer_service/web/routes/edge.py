"""What an edge needs: the revocation list. Also the biases, for admins."""

from typing import Annotated

import numpy as np
from fastapi import APIRouter, Header, Response

from tracer_service.store.users import standings
from tracer_service.web.dependencies import ADMIN, EDGES, Count, Start, TheContext, TheEvent
from tracer_service.web.schemas import BiasList, Revocations

router = APIRouter(prefix="/events/{event}", tags=["edge"])


@router.get(
    "/revocations",
    dependencies=EDGES,
    response_model=Revocations,
    responses={304: {"description": "The list is still the one that If-None-Match names."}},
)
async def list_revocations(
    context: TheContext, event: TheEvent, response: Response, if_none_match: Annotated[str, Header()] = ""
) -> Revocations | Response:
    """The revocation ids of the users who are disconnected now. `Tracer-Head` has the head, or -1."""
    revision, revoked, head = await standings.revoked(context.db, event, if_none_match.strip('"'))
    response.headers["ETag"] = f'"{revision}"'
    response.headers["Tracer-Head"] = str(head)
    if revoked is None:
        return Response(status_code=304, headers=response.headers)
    return Revocations(revision=revision, revoked=revoked, event_created=event.created_ms)


@router.get("/biases", dependencies=ADMIN)
async def read_biases(event: TheEvent, start: Start = 0, count: Count = 4096) -> BiasList:
    return BiasList(biases=event.code.biases(np.arange(start, start + count)).tolist())
