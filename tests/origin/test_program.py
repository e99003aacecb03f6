"""The origin, run from Python, and the phases of its schedule."""

import pytest

from simulator.rig.process import wait_for
from tests.support.live import eventually
from tracer_service.cli.options import Remote
from tracer_service.errors import UserError
from tracer_service.origin.core.schedule import Phase
from tracer_service.origin.program import Origin, Settings, Status


def program(live, folder, **options):
    settings = Settings(live.event, folder / "out", (str(folder / "a"), str(folder / "b")), mqtt=live.broker, **options)
    return Origin(settings, Remote(live.replica.url, live.replica.settings["read_token"]))


async def test_the_origin_is_started_watched_and_stopped(live, packager, tmp_path, caplog):
    async def head_is_published():
        return (await live.api.event(live.event))["head"] == 2

    caplog.set_level("INFO", "tracer_service")
    await live.create(segment_seconds=1)
    with program(live, tmp_path) as origin:
        waiting = wait_for(lambda: [each for each in caplog.records if "Waiting for" in each.getMessage()], "a message")
        assert (waiting[0].fields, origin.status) == ({"routine": True}, Status(Phase.STARTING, None))
        packager.reach(3)
        await eventually(head_is_published, 60)
        assert (origin.is_running(), origin.status.phase, origin.status.head.segment) == (True, Phase.FOLLOWING, 2)
    assert not origin.is_running()


async def test_a_restarted_origin_says_where_it_continues(live, packager, tmp_path, caplog):
    caplog.set_level("INFO", "tracer_service")
    await live.create(segment_seconds=1)
    packager.reach(3)
    for _ in range(2):
        caplog.clear()
        with program(live, tmp_path) as origin:
            wait_for(lambda origin=origin: origin.status.head and origin.status.head.segment == 2, "the head")
    assert "Continuing the stream from segment 3." in caplog.messages


async def test_whoever_waits_for_the_origin_gets_its_error(live, tmp_path):
    with pytest.raises(UserError, match="there is no folder"):
        program(live, tmp_path, once=True).start().wait()


def test_the_phase_follows_the_packagers_restarts(origin, play):
    schedule = origin.follower.schedule
    origin.look()
    assert schedule.phase == Phase.STARTING
    play(1, 2, 3)
    assert schedule.phase == Phase.FOLLOWING
    for count in (1, 2, 3):
        origin.packager.reach(count, "b", life=1)
        play(3 + count, variants="a")
    assert schedule.phase == Phase.SPLIT
    play(*range(4, 12), life=1)
    assert (schedule.phase, origin.follower.state.run_count) == (Phase.FOLLOWING, 2)
