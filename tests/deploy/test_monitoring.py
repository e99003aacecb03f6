"""The video commands' metrics and alerts, and the whole dashboard in a real Prometheus."""

import asyncio
import json
import re
import socket
import subprocess
from contextlib import ExitStack

import httpx
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from simulator.rig.process import DEPLOY, HOST, Process, adapted, free_port, program, wait_for
from simulator.rig.replica import TRACER, environment
from tests.support.encoding import made
from tests.support.manual import section
from tests.support.video import running
from tracer_service import Detection
from tracer_service.system.metrics import served

RULES = {
    name: yaml.safe_load((DEPLOY / "prometheus" / name).read_text())["groups"][0]["rules"]
    for name in ("alerts.yml", "video_alerts.yml")
}
PANELS = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
MANUAL = section("operations.md", "Monitoring the encoder, the origin and the watchers")
PICTURES = "-re -f lavfi -i testsrc2=size=192x108:rate=12 -t 200 -c:v libx264 -preset ultrafast -g 6 -f mpegts"


def test_each_alert_passes_its_unit_tests_and_has_a_runbook_entry():
    subprocess.run(
        [program("promtool"), "test", "rules", "video_alerts.test.yml"], cwd=DEPLOY / "prometheus", check=True
    )
    entries = re.findall(r"^#### (Tracer\w+)$", MANUAL, re.MULTILINE)
    assert entries == [rule["alert"] for rule in RULES["video_alerts.yml"]]


def test_an_unusable_metrics_address_is_refused_with_the_cause():
    with socket.create_server((HOST, 0)) as taken:
        busy = f"{HOST}:{taken.getsockname()[1]}"
        for address, cause in (
            ("nine", "must be HOST:PORT"),
            (f"http://{busy}", "HOST:PORT"),
            (busy, "already in use"),
        ):
            with pytest.raises(ValueError, match=f"--metrics .*{cause}"), served(address, list):
                pass


class Part:
    """A command that serves its metrics on a free port."""

    def __init__(self, stack, folder, variables, name, *arguments):
        command = [*TRACER, name, *arguments, "--metrics", f"{HOST}:0"]
        self.running = stack.enter_context(running(command, folder, name, variables))
        self._http = stack.enter_context(httpx.Client())

    @property
    def address(self):
        return self.running.until(lambda: re.search(r"metrics at http://(\S+)/metrics", self.running.said))[1]

    def text(self):
        return self._http.get(f"http://{self.address}/metrics", timeout=60).raise_for_status().text

    def value(self, name, **labels):
        samples = (each for family in text_string_to_metric_families(self.text()) for each in family.samples)
        found = (each for each in samples if each.name == f"tracer_{name}" and labels.items() <= each.labels.items())
        return next((each.value for each in found), None)

    def until(self, name, wanted, **labels):
        self.running.until(lambda: wanted(self.value(name, **labels)), 120)


@pytest.mark.slow
async def test_the_metrics_follow_a_stream_and_every_dashboard_query_finds_data_in_prometheus(live, tmp_path):
    await live.create(segment_seconds=0.5)
    await live.restream("mallory")
    settings, push = live.replica.settings, f"udp://{HOST}:{free_port()}"
    reading = live.variables("read")
    watching = environment(url=live.replica.url, watcher_token=settings["watcher_token"], mqtt=live.broker)
    packager, out = tmp_path / "packager", tmp_path / "out"
    with ExitStack() as stack:
        encoder = Part(stack, tmp_path, reading, "encode", live.event, push, "--out", packager)
        origin = Part(stack, tmp_path, reading, "origin", live.event, packager / "a", packager / "b", "--out", out)
        watcher = Part(stack, tmp_path, watching, "watcher", "--origin", out, "--most-sources", 3)
        assert (encoder.value("encoder_source_missing"), encoder.value("encoder_speed")) == (1, None)
        assert origin.value("origin_segments_total", outcome="marked") == 0
        assert (watcher.value("watcher_capacity"), watcher.value("watcher_sources", state="refused")) == (3, 0)

        with running([program("ffmpeg"), *PICTURES.split(), f"{push}?pkt_size=1316"], tmp_path, "source"):
            encoder.until("encoder_source_missing", lambda missing: missing == 0)
            origin.until("origin_segments_total", bool, outcome="marked", event=live.event)
        # Without --allow-private, the watcher refuses it.
        await live.api.add_source(live.event, f"{live.replica.url}/live.m3u8", "pirate")
        encoder.until("encoder_source_missing", bool)
        watcher.until("watcher_sources", bool, state="refused")
        assert HOST not in watcher.text()

        places = "--to", tmp_path / "a.ts", "--to", f"udp://{HOST}:{free_port()}"
        clip = made(tmp_path, "testsrc2=s=192x108:d=4", name="in.ts")
        marker = Part(stack, tmp_path, reading, "mark", live.event, clip, "--loop", *places)
        marker.until("encoder_destination_down", bool, variant="B")
        assert marker.value("encoder_destination_down", variant="A") == 0

        of_parts = [each.text() for each in (encoder, marker, origin, watcher)]
        texts = [(await live.http.get("/metrics")).text, *of_parts]
        for text in texts:
            subprocess.run([program("promtool"), "check", "metrics"], input=text, text=True, check=True)
        used = re.findall(r"tracer_\w+", str([rule["expr"] for rules in RULES.values() for rule in rules]))
        assert set(used) <= set(re.findall(r"# TYPE (\w+)", "".join(texts)))
        documented = set(re.findall(r"^\| `(tracer_\w+)`", MANUAL, re.MULTILINE))
        assert documented == set(re.findall(r"# TYPE (tracer_\w+)", "".join(of_parts)))

        targets = {"encoder:9101": encoder.address, "origin:9102": origin.address, "watcher:9103": watcher.address}
        prometheus = started_prometheus(stack, tmp_path / "prometheus", live.replica, targets)
        assert await queries_without_data(prometheus, live) == []
        groups = prometheus.get("/api/v1/rules").json()["data"]["groups"]
        assert [len(group["rules"]) for group in groups] == list(map(len, RULES.values()))


def started_prometheus(stack, folder, replica, targets):
    (folder / "targets").mkdir(parents=True)
    (folder / "targets/video.yml").write_text(adapted("prometheus/video_targets.yml", targets))
    (folder / "read_token").write_text(replica.settings["read_token"])
    changes = {"tracer:8080": f"{HOST}:{replica.port}", "5s": "1s", "/run/secrets": folder}
    changes |= {"/etc/tracer-targets": folder / "targets"} | {name: DEPLOY / "prometheus" / name for name in RULES}
    (folder / "prometheus.yml").write_text(adapted("prometheus/prometheus.yml", changes))
    port = free_port()
    options = "--config.file=prometheus.yml", f"--web.listen-address={HOST}:{port}", "--storage.tsdb.path=data"
    stack.enter_context(Process([program("prometheus"), *options], folder, port))
    client = stack.enter_context(httpx.Client(base_url=f"http://{HOST}:{port}", timeout=60))
    wait_for(lambda: client.get("/-/ready").is_success, "Prometheus")
    return client


async def queries_without_data(prometheus, live):
    def has_data(query):
        found = prometheus.get("/api/v1/query", params={"query": query}).raise_for_status().json()["data"]["result"]
        return found and all(each["value"][1] != "NaN" for each in found)

    variables = {"$event": live.event, "$__rate_interval": "1m", "$__range": "1m"}
    queries = [
        re.sub(r"\$\w+", lambda name: variables[name[0]], target["expr"])
        for panel in PANELS
        for target in panel["targets"]
    ]
    for segment in range(300, 500):
        await live.send([Detection(segment, 0)])
        if not (queries := [query for query in queries if not has_data(query)]):
            break
        await asyncio.sleep(0.5)
    return queries
