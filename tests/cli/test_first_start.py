"""A start with no cached kernels."""

import pytest

from simulator.rig.deployment import deployment
from simulator.rig.process import wait_for
from simulator.rig.replica import Replica
from tests.support.live import Live, embedded, eventually


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))


def test_a_replica_says_that_it_is_compiling_and_takes_no_feeds_from_the_others_meanwhile(tmp_path):
    with deployment(tmp_path, replicas=0) as servers:
        replica = Replica(tmp_path / "replica", **servers.settings)
        replica.answers = lambda: True
        with replica:
            wait_for(lambda: "compiling" in replica.log.read_text(), "a line in the log")
            assert "listening" not in replica.log.read_text()
            replica.kill()  # An orderly stop would wait for the compiler.


@pytest.mark.slow
async def test_an_embedded_service_answers_at_once_and_traces_what_it_stored_meanwhile(tmp_path):
    with embedded(tmp_path) as (replica, broker):
        async with Live.open(replica, broker) as live:
            await live.create()
            await live.detector.publish("tv", await live.copies("mallory", 0, 300))
            await live.api.token(live.event, "alice")
            assert ("compiling" in replica.log.read_text(), "are compiled" in replica.log.read_text()) == (True, False)
            await eventually(lambda: live.api.accusations(live.event), 240)
            assert "are compiled" in replica.log.read_text()
