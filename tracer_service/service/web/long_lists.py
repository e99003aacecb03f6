"""Replies of any length. They are sent in pieces, because making one whole would block the event loop."""

import asyncio
import io
from collections.abc import AsyncIterable, AsyncIterator

from fastapi.responses import StreamingResponse

_PIECE_CHARACTERS = 64_000


async def in_pieces(texts: AsyncIterable[str], media_type: str) -> StreamingResponse:
    """The first piece is made before the reply begins, so that an early error gets its proper status."""

    async def pieces() -> AsyncIterator[str]:
        piece = io.StringIO()
        async for text in texts:
            piece.write(text)
            if piece.tell() > _PIECE_CHARACTERS:
                yield piece.getvalue()
                piece = io.StringIO()
                await asyncio.sleep(0)
        yield piece.getvalue()

    async def whole() -> AsyncIterator[str]:
        yield first
        async for piece in rest:
            yield piece

    first = await anext(rest := pieces())
    return StreamingResponse(whole(), media_type=media_type)


async def json_list(name: str, encoded: AsyncIterable[str]) -> StreamingResponse:
    """Reply with {name: [...]}, from items that are already JSON."""

    async def texts() -> AsyncIterator[str]:
        separator = ""
        yield f'{{"{name}":['
        async for item in encoded:
            yield separator + item
            separator = ","
        yield "]}"

    return await in_pieces(texts(), "application/json")
