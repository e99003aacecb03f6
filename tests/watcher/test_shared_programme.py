"""Sources of one event share a programme. One must not disturb another, or be blamed for the watcher's own errors."""

import shutil
import threading
from random import Random
from unittest.mock import AsyncMock

import pytest

from simulator.rig.process import wait_for
from simulator.video.recording import EVENT
from tests.support.live import eventually
from tests.support.pirate_servers import PirateServer
from tests.support.video import assert_read, symbols_of
from tracer_service.media.picture.reader import Reader
from tracer_service.system.pirate_addresses import PirateAddress
from tracer_service.watcher import source
from tracer_service.watcher.messages import Job
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.originals import OriginProgramme
from tracer_service.watcher.reading import Reading, Status


def programme_at(folder, kind=OriginProgramme):
    origin = Origin(str(folder), EVENT)
    return kind(origin, origin.first_listing(None), 64 << 20)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_list_of_segments_may_change_between_any_two_looks(seed, match):
    random, is_open = Random(seed), False

    class Changing(OriginProgramme):
        """As if another source refreshed it at the worst moments: it loses its oldest segments, or all of them."""

        @property
        def segments(self):
            return self._all[random.choice([0, 0, 0, 1, 2, 99]) if is_open else 0 :]

        @segments.setter
        def segments(self, segments):
            self._all = segments

    programme, found, is_open = programme_at(match.recording.origin, Changing), [], True
    reading = Reading(programme, Job(match.copy.as_uri(), {}, True), found.extend)
    reading.to_the_end(lambda _: reading.pictures(), threading.Event())
    assert len(symbols_of(found)) >= 5 and symbols_of(found).items() <= match.symbols.items()


def test_a_status_can_be_reported_while_its_source_loses_the_picture():
    class Losing(Status):
        published = property(lambda _: next(times), lambda *_: None)

    times = iter([0.0, None])
    assert Losing().delay_seconds > 0


def test_one_sources_failure_to_get_an_original_is_not_kept_for_the_others(match, tmp_path):
    shutil.copytree(match.recording.origin, tmp_path / "origin")
    programme, folder = programme_at(tmp_path / "origin"), tmp_path / "origin" / EVENT
    segment = programme.segments[3]
    (folder / "a").rename(folder / "away")
    assert programme.decoded(segment, segment.renditions[0], 0) is None
    (folder / "away").rename(folder / "a")
    assert wait_for(lambda: programme.decoded(segment, segment.renditions[0], 0), "the original", 3)


@pytest.mark.slow
@pytest.mark.parametrize("error", [KeyError(187), ValueError("hunter2")], ids=repr)
async def test_an_error_of_ours_is_a_fault_in_the_watcher_and_the_source_is_read_again(
    error, match, tmp_path, monkeypatch, caplog
):
    add, errors, detector = Reader.add, [error], AsyncMock()

    def add_or_fail(reader, picture):
        if errors:
            raise errors.pop()
        return add(reader, picture)

    monkeypatch.setattr(Reader, "add", add_or_fail)
    monkeypatch.setattr(source, "_RETRY_SECONDS", 1)
    with PirateServer(match.copy.parent) as server:
        address, programme = PirateAddress(f"{server.url}/copy.ts?key=hunter2"), programme_at(match.recording.origin)
        watched = source.WatchedSource("tv", address, programme, detector, True)

        async def with_a_cause():
            return (report := watched.report())["cause"] and report

        async def has_ended():
            return "read to its end" in watched.report()["cause"]

        try:
            report = await eventually(with_a_cause, 60)
            await eventually(has_ended, 90)
        finally:
            watched.drop()
            await watched.task
    assert (report["phase"], report["cause"].startswith("a fault in the watcher")) == ("connecting", True), report
    said = str([vars(each) for each in caplog.records])
    assert "in add_or_fail" in said and "hunter2" not in said + report["cause"]
    assert_read([each for call in detector.publish.await_args_list for each in call.args[1]], match.symbols)
