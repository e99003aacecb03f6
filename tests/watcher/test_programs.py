"""Starting, watching and stopping `tracer watch` and `tracer watcher` from Python."""

import asyncio
from unittest.mock import AsyncMock, Mock

import pytest

from simulator.rig.process import wait_for
from tests.support.live import eventually
from tests.support.pirate_servers import PirateServer
from tests.support.video import symbols_of
from tracer_service.cli.options import Remote
from tracer_service.errors import UserError
from tracer_service.watcher import job, watcher
from tracer_service.watcher.failures import WatcherLog


def test_a_watch_is_started_watched_and_stopped(match, tmp_path):
    found = []
    with PirateServer(tmp_path) as server:
        playlist = b"#EXTM3U\n#EXT-X-VERSION:3\n#EXTINF:15,\nlive\n"
        server.replies = {"/tv": playlist, "/live": match.served.read_bytes()}
        watch = job.Watch(job.Settings("match", f"{server.url}/tv", str(match.recording.origin)), found.extend)
        assert watch.status.phase == "connecting"
        with watch:
            wait_for(lambda: watch.is_running() and len(found) == watch.status.counts["read"] == 15, "the symbols", 60)
    assert not watch.is_running() and symbols_of(found) == match.symbols


@pytest.mark.slow
async def test_a_watcher_is_started_watched_and_stopped(live, match, tmp_path):
    await live.create(segment_seconds=1)
    result = live.cli(
        "origin", live.event, *(match.recording.folder / each for each in "ab"), "--out", tmp_path, "--once"
    )
    assert result.returncode == 0, result.stderr
    service = Remote(live.replica.url, live.replica.settings["watcher_token"])
    program = watcher.Watcher(watcher.Settings(str(tmp_path), 1, 0, allow_private=True, mqtt=live.broker), service)
    with PirateServer(tmp_path) as server, program:
        await live.api.add_source(live.event, f"{server.url}/missing.ts", "tv")
        await eventually(lambda: asyncio.sleep(0, any(each["phase"] == "refused" for each in program.status)), 60)
        assert program.is_running() and [each["feed"] for each in program.status] == ["tv"]
    assert not program.is_running()


def test_a_check_in_that_times_out_is_given_a_cause(monkeypatch, caplog):
    monkeypatch.setattr(watcher, "_CHECK_IN_SECONDS", 0)
    client = AsyncMock(**{"watcher_check_in.side_effect": TimeoutError})
    client.__aenter__.return_value = client
    with watcher.Watcher(watcher.Settings("origin", 1, 0), Mock(client=lambda: client)):
        wait_for(lambda: client.watcher_check_in.await_count > 2, "three check-ins")
    warnings = [each.message for each in caplog.records if each.levelname == "WARNING"]
    assert warnings == ["no new sources are taken: the service does not answer"]


@pytest.mark.parametrize("origin", ["ftp://origin.example", "http://origin.example:port", "http://[origin]"])
def test_a_mistyped_origin_is_refused_before_a_watcher_starts(origin):
    with pytest.raises(UserError, match="--origin"):
        watcher.Settings(origin, 1, 0)


def test_a_decoders_last_output_cannot_steer_a_terminal(caplog):
    WatcherLog("tv").warning("the decoder crashed", traceback="one\n\x1b[2Jtwo")
    [record] = caplog.records
    assert (record.message, record.fields) == ("tv: the decoder crashed", {"exception": "one\n\\x1b[2Jtwo"})
