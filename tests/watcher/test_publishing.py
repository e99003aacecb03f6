"""`tracer watch` against a running service."""

import asyncio
import json
import shutil
import threading

import pytest

from simulator.rig.broker import Mosquitto
from simulator.rig.edge import Edge
from simulator.rig.replica import TRACER
from tests.support.live import eventually, run_tracer
from tests.support.video import assert_read, symbols_of
from tracer_service import Detection, Detector
from tracer_service.watcher import job, publishing
from tracer_service.watcher.failures import WatcherLog


async def published(live, match, out):
    await live.create(segment_seconds=1, max_feeds=1)
    result = live.cli("origin", live.event, *(match.recording.folder / each for each in "ab"), "--out", out, "--once")
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
async def test_detections_reach_the_tracer_and_a_refusal_is_an_error(live, match, tmp_path):
    await published(live, match, tmp_path)
    result = live.cli("watch", live.event, "tv", match.served, "--origin", tmp_path, "--once")
    assert (result.returncode, "15 segments read" in result.stderr) == (0, True), result.stderr
    assert (await live.traced(15))["scored"] == 15
    refused = live.cli("watch", live.event, "second", match.served, "--origin", tmp_path, "--once")
    assert (refused.returncode, "the service refused detections of feed second" in refused.stderr) == (1, True)
    shutil.copytree(match.recording.origin / "match", tmp_path / "old" / live.event)
    stale = live.cli("watch", live.event, "tv", match.served, "--origin", tmp_path / "old", "--once")
    assert (stale.returncode, "an earlier event of this name" in stale.stderr) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize("manifest", ["master.m3u8", "manifest.mpd"])
async def test_a_subscribers_link_is_read_exactly(manifest, live, match, tmp_path):
    await published(live, match, tmp_path / "origin")
    token = (await live.api.token(live.event, "mallory", kind="session"))["token"]
    with Edge(tmp_path / "edge", tmp_path / "origin", live.replica) as edge:
        link = f"{edge.url}/{token}/{live.event}/{manifest}"
        result = run_tracer("watch", live.event, "tv", link, "--origin", tmp_path / "origin", "--dry-run")
    detections = [Detection(**json.loads(line)) for line in result.stdout.splitlines()]
    assert_read(detections, dict(enumerate(await live.api.pattern(live.event, "mallory", 0, 15))), missing=0)
    assert "Reading a relay" in result.stderr and token not in result.stderr


async def test_detections_wait_for_a_broker_that_is_away(match, tmp_path, monkeypatch, caplog):
    settings, sent = job.Settings("match", str(match.served), str(match.recording.origin)), []
    monkeypatch.setattr(publishing, "_LAST_TRIES", 60)

    with Mosquitto(tmp_path) as broker:
        async with Detector(broker.url("detector"), "match", patience=0.2) as detector:
            publish = detector.publish

            async def recording(feed, batch):
                await publish(feed, batch)
                sent.extend(batch)

            detector.publish = recording
            broker.kill()

            def read(report):
                job.Watch(settings, report).start().wait()

            async def is_held():
                assert not watching.done()
                return "held until the broker is back" in caplog.text

            publish_all = publishing.read_and_publish(read, detector, "tv", WatcherLog(), threading.Event())
            watching = asyncio.create_task(publish_all)
            await eventually(is_held, 60)
            broker.start()
            await watching
    assert symbols_of(sent) == match.symbols


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["pirate.example/tv.m3u8"], "an address must start with https://"),
        (["file:///etc/hostname"], "must be a file, or an address that starts with"),
        ([TRACER[0], "--header", "Cookie: secret\r\nHost: other"], "--header takes a name, a colon and a value"),
    ],
)
def test_a_wrong_command_is_refused_with_its_cause(arguments, cause, tmp_path):
    result = run_tracer("watch", "match", "tv", *arguments, "--origin", tmp_path, "--dry-run")
    assert (result.returncode, cause in result.stderr, "secret" in result.stderr) == (1, True, False)
