import pytest

from simulator.rig.deployment import deployment
from tests.support.codes import drawn_code, npz
from tests.support.live import USERS, Live, eventually
from tests.support.replies import everything
from tracer_service import ApiError, Detection


async def eventful(live):
    await live.api.enrol(live.event, USERS)
    await live.detector.report_head(3)
    await live.restream("mallory", 0, 100)
    await live.api.disconnect(live.event, "bob", "by hand")
    await live.api.reinstate(live.event, "mallory")
    await live.send([Detection(0, 0), Detection(0, 1), Detection(100, None), Detection(101, 1, 0.7)])
    await live.restream("mallory", 0, 5, feed="second é")


async def backup_of(live):
    return b"".join([chunk async for chunk in live.api.backup(live.event)])


@pytest.mark.slow
async def test_an_open_event_moves_whole_to_a_cluster_with_another_master_key_and_goes_on(live, tmp_path):
    await live.create(delay_segments=4)
    await eventful(live)
    assert live.cli("backup", live.event, tmp_path / "event.gz").returncode == 0
    with deployment(tmp_path, "cluster") as other:
        async with Live.open(other.replicas[0], other.broker.url(), live.event) as moved:
            assert "wrong master key" in moved.cli("restore", tmp_path / "event.gz").stderr
            moved.cli_json("restore", tmp_path / "event.gz", "--source-master-key", live.replica.settings["master_key"])
            assert await everything(moved.api, live.event) == await everything(live.api, live.event)
            views = [await each.restream("carol", 200, 150) for each in (live, moved)]
            assert views[0]["accused"] == views[1]["accused"] == ["carol"]
            here, there = [(await each.api.accusations(live.event))[-1] for each in (live, moved)]
            # A restore is a rollback, after which notices get ids that cannot have been delivered before.
            assert {name for name in here if here[name] != there[name]} - {"time"} == {"id"}
            assert (await moved.api.replay_log(live.event, "tv"))["agrees_with_record"]


async def test_a_damaged_backup_restores_nothing_and_a_supplied_code_comes_back(live):
    matrix, biases = drawn_code()
    await live.api.create_event(live.event, {"max_colluders": 2}, npz(code=matrix, biases=biases))
    await eventful(live)

    async def unchanged_around_a_backup():
        """The service may still be applying the last detections."""
        taken = await everything(live.api, live.event), await backup_of(live)
        return taken[0] == await everything(live.api, live.event) and taken

    async def is_as_before():
        return await everything(live.api, live.event) == before

    before, backup = await eventually(unchanged_around_a_backup)
    with pytest.raises(ApiError, match="exists already"):
        await live.api.restore(backup)
    await live.api.delete_event(live.event)
    damaged = {
        "cut short": backup[: backup.rindex(b'{"sha256')],
        "checksum": backup.replace(b'"carol"', b'"carla"'),
        "has format 5": backup.replace(b'"format":4', b'"format":5'),
        "not a tracer backup": b"hello",
    }
    for cause, content in damaged.items():
        with pytest.raises(ApiError, match=cause):
            await live.api.restore(content)
        assert live.event not in [each["event"] for each in await live.api.events()]
    await live.api.restore(backup, enrolled_since=0)
    await eventually(is_as_before)
