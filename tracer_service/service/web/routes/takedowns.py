"""A source's takedown notice, for an operator to complete and send. The service sends nothing."""

import time

from fastapi import APIRouter
from pydantic import BaseModel, Field

from tracer_service.service.runtime.queries import takedown
from tracer_service.service.web.dependencies import OPERATORS, FeedName, TheContext, TheEvent
from tracer_service.service.web.indexes import TheFeedTable, TheLedger
from tracer_service.service.web.pages import PAGES

router = APIRouter()

_TEXT, _PAGE = PAGES.get_template("takedown.txt"), PAGES.get_template("takedown.html")


class TakedownReply(BaseModel):
    text: str = Field(description="The notice as plain text, to paste into a mail or a form.")
    html: str = Field(description="The same with the pictures, as one page that needs no other file.")
    has_pictures: bool


@router.get("/sources/{feed}/takedown", dependencies=OPERATORS)
async def write_takedown(
    context: TheContext, event: TheEvent, table: TheFeedTable, ledger: TheLedger, feed: FeedName
) -> TakedownReply:
    """It names no subscriber. The status is 409 if the source has never been seen to show the programme."""
    notice = await takedown.of_source(context.db, table, ledger, feed)
    text = await _TEXT.render_async(event=event.name, notice=notice, written=time.time())
    html = await _PAGE.render_async(event=event.name, notice=notice, text=text)
    return TakedownReply(text=text, html=html, has_pictures=notice.picture is not None)
