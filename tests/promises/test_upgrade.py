"""Each release makes events on a real Redis, and this checkout then takes over in place."""

import asyncio
import json
from dataclasses import dataclass, field

import pytest

from simulator.rig.deployment import deployment
from simulator.rig.process import wait_for
from tests.support.codes import drawn_code, npz
from tests.support.live import USERS, Live, eventually, run_tracer
from tests.support.releases import FIRST, RELEASES, Release
from tests.support.replies import assert_holds, everything
from tracer_service import Detection

pytestmark = pytest.mark.slow

# The release draws its own keys, so the risk of a false accusation is made negligible.
COMMON = {"max_colluders": 2, "epsilon": 1e-9, "delay_segments": 4}
EVENTS = {
    "universal": {"users": 5000},
    "wald": {"users": 5000, "scheme": "wald"},
    "observed": {"users": 100, "mode": "observe"},
    "supplied": {},
}
MATRIX, BIASES = drawn_code(segments=4000)


@dataclass
class Upgraded:
    release: Release
    running: object
    replies: dict = field(default_factory=dict)

    def open(self, event):
        return Live.open(self.running.replicas[0], self.running.broker.url(), event)

    def old_cli(self, *arguments):
        replica = self.running.replicas[0]
        service = {"url": replica.url, "api_token": replica.settings["api_token"], "mqtt": self.running.broker.url()}
        result = self.release.cli(*arguments, **service)
        assert result.returncode == 0, (arguments, result.stderr)
        return result.stdout


async def stored_replies(live):
    api, event = live.api, live.event
    found = await everything(api, event)
    # This warning depends on how long the test has taken, and not on what is stored.
    found["event"]["warnings"] = [each for each in found["event"].get("warnings", []) if "no new segment" not in each]
    return found | {
        "standings": await api.standings(event),
        "accusations": await api.accusations(event),
        "evidence": await api.evidence(event, "mallory"),
        "paths": await api.paths(event, "tv"),
        "biases": (await live.http.get(live.path("/biases?count=64"))).json(),
    }


async def eventful(live, commit):
    """Catches and every manual action, with a wrong head and a stale mirror."""
    code = npz(code=MATRIX, biases=BIASES) if live.event == "supplied" else None
    await live.api.create_event(live.event, COMMON | EVENTS[live.event], code)
    await live.api.enrol(live.event, [*USERS, "trudy"])
    copies = await live.copies("mallory", 0, 400)
    await live.detector.report_head(410)
    assert (await live.send(copies))["accused"] == ["mallory"]
    await live.api.confirm(live.event, "mallory", "checked")
    await live.api.disconnect(live.event, "bob", "by hand")
    await live.detector.report_head(3)
    await live.send([Detection(0, 0), Detection(0, 1), Detection(400, None), Detection(405, 1, 0.7)])
    await live.api.reinstate(live.event, "mallory", "a stolen password")
    # Since the second release, a pardon also covers a mirror that brings the old segments later.
    assert (await live.send(copies, "mirror é"))["accused"] == ["mallory"] * (commit == FIRST)
    await live.restream("trudy", 500, 8, "half-way")

    async def lists_the_conflict():
        return (await live.api.event(live.event))["refusals"]

    # A service stores its refusals in the background. The first release stored none.
    if commit != FIRST:
        await eventually(lists_the_conflict)


async def use_the_release(upgraded, replica):
    for event in EVENTS:
        async with Live.open(replica, upgraded.running.broker.url(), event) as live:
            await eventful(live, upgraded.release.commit)
            upgraded.replies[event] = await stored_replies(live)
            backup = b"".join([chunk async for chunk in live.api.backup(event)])
            (upgraded.running.directory / f"{event}.backup").write_bytes(backup)


@pytest.fixture(scope="module", params=RELEASES)
def upgraded(request, tmp_path_factory):
    release = Release(request.param, tmp_path_factory.mktemp("release"))
    with deployment(tmp_path_factory.mktemp("upgrade"), replicas=0) as running:
        upgraded = Upgraded(release, running)
        with release.replica(running.directory / "released", **running.settings) as replica:
            asyncio.run(use_the_release(upgraded, replica.until_ready()))
        running.add_replica()
        yield upgraded


async def goes_on_as_stored(live, upgraded, directory):
    before = upgraded.replies[live.event]
    assert_holds(await stored_replies(live), before)

    assert (await live.restream("trudy", 508, 600, "half-way"))["accused"] == ["trudy"]
    assert (await live.restream("carol", 1200, 1200))["accused"] == ["carol"]
    assert all(each["agrees_with_record"] for each in live.cli_json("replay", live.event)["feeds"].values())

    await live.api.close_event(live.event)
    (evidence := directory / "evidence.json").write_text(json.dumps(before["evidence"]))
    (code := directory / "code.npz").write_bytes(npz(code=MATRIX, biases=BIASES))
    secret = ["--code", code] if live.event == "supplied" else ["--key", (await live.api.key(live.event)).hex()]
    verified = run_tracer("verify", evidence, *secret, "--commitment", before["event"]["commitment"])
    assert "The symbols match the committed code" in verified.stdout, verified.stderr


@pytest.mark.parametrize("event", EVENTS)
async def test_an_old_event_and_its_backup_open_whole_and_go_on(upgraded, event, tmp_path):
    async with upgraded.open(event) as live:
        await goes_on_as_stored(live, upgraded, tmp_path)
        await live.api.delete_event(event)
        # A restore stops enrolment in an event that cannot grow.
        upgraded.replies[event]["event"].pop("enrolment_stopped", None)
        await live.api.restore((upgraded.running.directory / f"{event}.backup").read_bytes())
        await goes_on_as_stored(live, upgraded, tmp_path)


@pytest.mark.parametrize("revision", [1, 2])
async def test_the_old_commands_work_against_the_new_service(upgraded, tmp_path, revision):
    cli, event = upgraded.old_cli, f"derby-{revision}"
    if revision == 1:
        async with upgraded.open(event) as live:
            await live.api.create_event(event, {"users": 100, "max_colluders": 2, "epsilon": 1e-9, "revision": 1})
    roster, readings, evidence, backup = (tmp_path / name for name in ("ids.csv", "read.csv", "e.json", "event.gz"))
    cli("events", "create", event, "--users", 100, "--max-colluders", 2, "--epsilon", 1e-9)
    roster.write_text("user\nalice\nmallory\n")
    cli("roster", "import", event, roster)
    assert cli("users", "token", event, "alice").strip()
    pattern = cli("users", "pattern", event, "mallory", "--count", 300).strip()
    readings.write_text("segment,symbol\n" + "".join(f"{at},{bit}\n" for at, bit in enumerate(pattern)))
    cli("detect", event, "tv", readings)
    wait_for(lambda: "mallory" in cli("accusations", event), "the catch")
    assert "mallory" in cli("events", "feeds", event)
    assert "agrees_with_record: yes" in cli("replay", event)
    cli("evidence", event, "mallory", "--output", evidence)
    checked = upgraded.release.cli("verify", evidence)
    # The first release does not know revision 2's arithmetic, and says so.
    known = revision == 1 or upgraded.release.commit != FIRST
    assert "The evidence holds" in checked.stdout if known else "format version 2" in checked.stderr
    assert "active" in cli("users", "reinstate", event, "mallory")
    cli("backup", event, backup)
    cli("events", "delete", event, "--yes")
    cli("restore", backup)
    assert "mallory" in cli("users", "flagged", event)
    cli("events", "close", event)
    assert event in cli("events", "list")


def test_a_released_replica_refuses_upgraded_data(upgraded):
    result = upgraded.release.cli("serve", "--listen", "127.0.0.1:0", **upgraded.running.settings)
    assert (result.returncode, "has format 4, but this tracer reads up to" in result.stderr) == (1, True)
