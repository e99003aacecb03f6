"""What a watcher says when it cannot check in."""

import threading
from unittest.mock import AsyncMock

from tracer_service.watcher import watcher


async def test_a_check_in_that_times_out_is_given_a_cause(monkeypatch):
    monkeypatch.setattr(watcher, "_CHECK_IN_SECONDS", 0)
    said, stop = [], threading.Event()

    def say(message):
        said.append(message)
        stop.set()

    client = AsyncMock(**{"watcher_check_in.side_effect": TimeoutError})
    await watcher.Watcher(watcher.Settings("origin", 1, 0), client, AsyncMock(), say).run(stop)
    assert said == ["warning: no new sources are taken: the service does not answer"]
