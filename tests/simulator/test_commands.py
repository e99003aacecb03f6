import csv
import json
import subprocess
import sys

import psutil
import pytest

from simulator.rig.replica import environment

pytestmark = pytest.mark.slow

PNG = b"\x89PNG"


def simulate(*arguments, **settings):
    command = [sys.executable, "-m", "simulator", *map(str, arguments)]
    return subprocess.run(command, env=environment(**settings), capture_output=True, text=True, timeout=200)


def test_the_demo_catches_everyone_saves_a_plot_and_leaves_nothing_behind(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    result = simulate("demo", "--json", "--plot", tmp_path / "scores.png", redis="redis://127.0.0.1:1")
    assert result.returncode == 0, result.stderr
    report = json.loads(result.stdout)
    assert (len(report["caught"]), report["all_caught"], report["innocents"]) == (5, True, [])
    assert (tmp_path / "scores.png").read_bytes().startswith(PNG)
    assert list(scratch.iterdir()) == []
    assert [each for each in psutil.process_iter(["cwd"]) if str(scratch) in (each.info["cwd"] or "")] == []


def test_a_study_is_the_same_on_any_number_of_cores(tmp_path):
    arguments = ["study", "--scheme", "wald", "--scheme", "tardos:score=all-1", "--attack", "all-1", "--pirates", 3]
    arguments += ["--max-colluders", 3, "--runs", 12]
    one = json.loads(simulate(*arguments, "--jobs", 1, "--json").stdout)["results"]
    two = simulate(*arguments, "--jobs", 2, "--csv", tmp_path / "study.csv", "--plot", tmp_path / "study.png")
    rows = list(csv.DictReader((tmp_path / "study.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["mean_segments"]) for row in rows] == [row["mean_segments"] for row in one]
    assert [(row["runs"], row["bound"]) for row in one] == [(12, "proven"), (12, "conditional")]
    assert one[0]["all_caught"] == 12
    assert 0 < one[0]["ci95"] < one[0]["mean_segments"]
    assert "no proven bound" in two.stderr
    assert (tmp_path / "study.png").read_bytes().startswith(PNG)


async def test_play_brings_its_own_accounts_to_a_real_roster_and_reports_an_escape(live):
    await live.create()
    service = {"url": live.replica.url, "api_token": live.replica.settings["api_token"], "mqtt": live.broker}
    play = ["play", "--event", live.event, "--json", "--error-rate", 0.03, "--erasure-rate", 0.1]
    report = json.loads(simulate(*play, "--theta", "0,0.5,1", "--late", 1, "--join-at", 30, **service).stdout)
    assert sorted(each["user"] for each in report["caught"]) == ["pirate-0-account-0", "pirate-0-account-1"]

    paced = simulate(*play, "--seed", 1, "--pace", 0.05, "--max-segments", 10, **service)
    report = json.loads(paced.stdout)
    assert (paced.returncode, len(report["at_large"])) == (1, 5)
    assert report["seconds"] >= 0.5
    assert "already has a feed" in simulate(*play, **service).stderr


async def test_play_takes_turns_and_averages_behind_a_misaligned_detector(live):
    await live.create()
    service = {"url": live.replica.url, "api_token": live.replica.settings["api_token"], "mqtt": live.broker}
    play = ["play", "--event", live.event, "--json", "--pirates", 2, "--swapped", "--offset", -10, "--offset-at", 20]
    for seed, attack in enumerate(("turns", "averaging")):
        result = simulate(*play, "--attack", attack, "--seed", seed, **service)
        assert json.loads(result.stdout)["all_caught"], result.stderr
    signals = [feed["signal"] for feed in await live.api.feeds(live.event)]
    assert signals == [{"state": "locked", "offset": -10, "swapped": True}] * 2


async def test_play_runs_many_feeds_whose_sources_come_back(live):
    options = ["--event", live.event, "--feeds", 40, "--pirates", 1, "--spares", 1, "--delay", 5, "--users", 50_000]
    service = {"url": live.replica.url, "api_token": live.replica.settings["api_token"], "mqtt": live.broker}
    played = simulate("play", *options, "--json", **service)
    assert played.returncode == 0, played.stderr
    assert [len(feed["caught"]) for feed in json.loads(played.stdout)["feeds"]] == [2] * 40
