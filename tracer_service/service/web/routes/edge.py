"""The revocation list, for edges, and the code's biases, for admins."""

import json
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Header, Query, Response
from pydantic import Field

from tracer_service.service.runtime.queries.revocation_list import BUCKETS, RevocationList
from tracer_service.service.store.users import revocations
from tracer_service.service.store.users.revocations import Changes
from tracer_service.service.web.dependencies import ADMIN, EDGES, Count, Start, TheContext, TheEvent, segments_of
from tracer_service.service.web.indexes import TheIndexes
from tracer_service.service.web.schemas import BiasList, Listed, Revocations

router = APIRouter(prefix="/events/{event}", tags=["edge"])
# How long to wait for the list to load. The edge gives up on a reply after 0.4 seconds.
_WAIT_SECONDS = 0.2
_CURSOR = r"^([0-9a-f]{16}-[0-9]{1,12}-[0-9a-f]{12}(:[0-9]{1,4})?)?$"


class RevocationPage(Listed):
    """The next update for an edge's copy of the list: either part of the list itself, or changes to it."""

    cursor: str
    more: bool = Field(description="Whether to ask again at once.")
    first_bucket: int = 0
    buckets: list[str] = Field(
        default=[],
        description="Each holds, sorted and concatenated, all ids whose first three hex digits are its number.",
    )
    revoked: list[str] = Field(description="Ids to add.")
    restored: list[str] = Field(description="Ids to remove.")


@router.get(
    "/revocations",
    dependencies=EDGES,
    response_model=Revocations | RevocationPage,
    responses={304: {"description": "The list is still the one that If-None-Match names."}},
)
async def list_revocations(
    context: TheContext,
    event: TheEvent,
    indexes: TheIndexes,
    cursor: Annotated[str | None, Query(pattern=_CURSOR, description="Empty at first, then the last `cursor`.")] = None,
    if_none_match: Annotated[str, Header()] = "",
) -> Response:
    """Return the revoked ids: all of them, or one page if `cursor` is given. `Tracer-Head` holds the head, or -1."""
    position, _, bucket = (cursor or "").partition(":")
    changes = await revocations.changes(context.db, event, position)
    headers, kept = {"Tracer-Head": str(changes.head)}, indexes.revocation_lists.of(event)
    listed = Listed(event_created=event.created_ms, rollbacks=changes.rollbacks)
    if cursor is not None:
        page = await _page(kept, listed, changes, position, bucket)
        return Response(page.model_dump_json(), headers=headers, media_type="application/json")
    # Include the number of rollbacks in the ETag, because a rollback changes the reply without changing the list.
    suffix = f"-{len(changes.rollbacks)}" if changes.rollbacks else ""
    if if_none_match.strip('"') == changes.revision + suffix:
        return Response(status_code=304, headers=headers | {"ETag": f'"{changes.revision}{suffix}"'})
    revision, ids = await kept.as_json()
    start = json.dumps({"revision": revision + suffix, **listed.model_dump()})[:-1]
    body = b"".join([start.encode(), b', "revoked": ', ids, b"}"])
    return Response(body, headers=headers | {"ETag": f'"{revision}{suffix}"'}, media_type="application/json")


async def _page(kept: RevocationList, listed: Listed, changes: Changes, position: str, bucket: str) -> RevocationPage:
    """Build the next page for a cursor.

    A cursor with a `bucket` is partway through downloading the whole list. After the last bucket, it continues with the
    changes since `position`.
    """
    page = partial(RevocationPage, **vars(listed))
    if changes.follows and not bucket:
        kept.keep_ready(changes.position)
        return page(cursor=changes.position, more=changes.more, revoked=changes.revoked, restored=changes.restored)
    position, first = (position, min(int(bucket), BUCKETS)) if changes.follows else (changes.position, 0)
    buckets = await kept.page(first, _WAIT_SECONDS)
    cursor = position if (end := first + len(buckets)) == BUCKETS else f"{position}:{end}"
    return page(cursor=cursor, more=True, first_bucket=first, buckets=buckets, revoked=[], restored=[])


@router.get("/biases", dependencies=ADMIN)
async def read_biases(event: TheEvent, start: Start = 0, count: Count = 4096) -> BiasList:
    return BiasList(biases=event.code.biases(segments_of(start, count)).tolist())
