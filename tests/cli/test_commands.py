import csv
import json
import subprocess

import pytest

from simulator.rig.replica import TRACER, environment
from tests.support.live import run_tracer


@pytest.mark.slow
async def test_an_operators_day_on_the_command_line(live, tmp_path):
    event, roster, saved, evidence = live.event, tmp_path / "roster.csv", tmp_path / "saved.csv", tmp_path / "e.json"
    created = live.cli_json("events", "create", event, "--users", 50, "--max-colluders", 2)
    roster.write_text("Export\r\n\r\nPlan;Subscriber ID\r\ngold;007\r\ngold;7\r\ngold;=Zoë/1\r\n", "utf-16")
    assert live.cli_json("roster", "import", event, roster) == {
        "column": "Subscriber ID",
        "first_ids": ["007", "7", "=Zoë/1"],
        "read": 3,
        "added": 3,
        "enrolled": 3,
    }
    assert json.loads(live.cli("roster", "import", event, "-", "--json", stdin="7\n8\n").stdout)["added"] == 1

    copies = await live.copies("=Zoë/1", 0, 200)
    saved.write_text(
        "segment;symbol;confidence\n" + "".join(f"{each.segment};{'AB'[each.symbol]};0,99\n" for each in copies)
    )
    rehearsed = live.cli_json("replay", event, saved)["feeds"]["file"]
    assert [each["user"] for each in rehearsed["accusations"]] == ["=Zoë/1"]
    assert await live.api.accusations(event) == await live.api.feeds(event) == []

    assert live.cli_json("detect", event, "tv", saved) == {"published": 200, "skipped": 0}
    await live.traced(200)
    assert live.cli_json("replay", event)["feeds"]["tv"] == rehearsed | {"agrees_with_record": True}
    assert live.cli("accusations", event, "-o", tmp_path / "out.csv").returncode == 0
    [row] = csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    assert (row["user"], int(row["segment"])) == ("'=Zoë/1", rehearsed["accusations"][0]["segment"])

    assert live.cli("evidence", event, "=Zoë/1", "-o", evidence).returncode == 0
    await live.api.close_event(event)
    key = live.cli("events", "key", event).stdout.strip()
    assert (
        "match the committed code"
        in run_tracer("verify", evidence, "--key", key, "--commitment", created["commitment"]).stdout
    )
    assert "not the published one" in run_tracer("verify", evidence, "--commitment", "0" * 64).stderr
    assert live.cli("events", "delete", event, stdin="n\n").returncode == 1
    assert live.cli("events", "delete", event, "--yes").returncode == 0


async def test_a_bad_file_changes_nothing(live, tmp_path):
    await live.create()
    (tmp_path / "roster.csv").write_text("user,plan\n" + "".join(f"u{number},x\n" for number in range(60)) + ",x\n")
    (tmp_path / "saved.csv").write_text("segment,symbol\n0,1\n1,2\n")
    assert "line 62" in live.cli("roster", "import", live.event, tmp_path / "roster.csv").stderr
    assert "line 3" in live.cli("detect", live.event, "tv", tmp_path / "saved.csv").stderr
    described = await live.api.event(live.event)
    assert (described["enrolled"], described["feeds"]) == (4, [])


async def test_detect_publishes_a_pipe_as_it_arrives_and_outlives_a_bad_line(live):
    await live.create()
    command = [*TRACER, "detect", live.event, "tv", "--mqtt", live.broker]
    with subprocess.Popen(
        command, env=environment(), stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0
    ) as detect:
        detect.stdin.write(b'{"segment": 0, "symbol": 1}\n')
        await live.traced(1)
        detect.stdin.write(b'oops\n{"segment": 1, "symbol": 0}\n')
        await live.traced(2)
        _, errors = detect.communicate(timeout=30)
    assert (detect.returncode, b"skipped line 2" in errors) == (1, True)
