"""A watcher ends when it is told to, whatever it is doing at that moment."""

import asyncio
from types import SimpleNamespace

from tracer_service.watcher.content_keys import ContentKeys
from tracer_service.watcher.programmes import Programmes
from tracer_service.watcher.tasks import Tasks


async def test_asking_for_tasks_ends_even_if_it_is_cancelled_just_as_a_reply_arrives(tmp_path):
    async def reply(*_):
        if not running.cancelling():
            running.cancel()
        return {"events": {}, "tasks": []}

    programmes = Programmes(str(tmp_path), ContentKeys(), 0, "tasks")
    running = asyncio.create_task(Tasks("watcher", SimpleNamespace(watcher_tasks=reply), programmes, None).run())
    ended, _ = await asyncio.wait([running], timeout=5)
    running.cancel()
    assert ended
