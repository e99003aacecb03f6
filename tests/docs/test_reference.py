"""The reference pages agree with the code."""

import re
import shutil
import subprocess
import sys
from dataclasses import MISSING, fields
from pathlib import Path

from pydantic import TypeAdapter

from tests.support.manual import ROOT, page, section
from tracer_service import EventSettings
from tracer_service.protocol.bus.messages import REASONS
from tracer_service.protocol.bus.topics import NOTICES
from tracer_service.service.runtime.replica.config import Config, variable
from tracer_service.tracing.settings import CHANGEABLE

CONFIGURATION, SETTINGS = section("deployment.md", "Configuring the service"), section("events.md", "Event settings")


def rows_about(pattern, text):
    """The other cells of each table row, by the names that its first cell has."""
    rows = [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in text.splitlines() if line[:3] == "| `"]
    return {name: row[1:] for row in rows for name in re.findall(pattern, row[0])}


def test_the_command_reference_is_current(tmp_path):
    # In a process of its own, because the generator changes the commands as their `main` does.
    copy = shutil.copy(ROOT / "docs/reference/commands.md", tmp_path)
    subprocess.run([sys.executable, "-m", "tests.docs.command_reference", copy], cwd=ROOT, check=True)
    current = Path(copy).read_text() == page("commands.md")
    assert current, "docs/reference/commands.md is out of date: run .venv/bin/python -m tests.docs.command_reference"


def test_every_setting_is_documented():
    assert set(re.findall(r"TRACER_\w+", CONFIGURATION)) == set(map(variable, Config.model_fields))


def test_every_setting_has_its_default():
    rows = rows_about(r"TRACER_\w+", CONFIGURATION)
    words = {"all": ",".join(NOTICES), "86,400": "86400"}
    for name, field in Config.model_fields.items():
        stated = rows[variable(name)][0]
        if field.default in (None, ""):
            assert not stated, name
        else:
            assert TypeAdapter(field.annotation).validate_python(words.get(stated, stated)) == field.default, name


def test_every_event_setting_is_documented_with_its_default():
    rows = rows_about(r"\w+", SETTINGS)
    settings = {each.name: each.default for each in fields(EventSettings)}
    words = {"required": MISSING, "none": None, "the newest": None}
    for name, (stated, _, _) in rows.items():
        default = settings.pop(name)
        assert (words[stated] if stated in words else type(default)(stated)) == default, name
    # The service sets this one itself, when it is given a code.
    del settings["own_code"]
    # The rest are options of single schemes, which have no default of their own.
    assert set(settings.values()) == {None}
    assert set(settings) <= set(re.findall(r"`(\w+)`", page("schemes.md")))


def test_the_settings_that_can_change_are_marked():
    rows = rows_about(r"\w+", SETTINGS)
    assert {name for name, row in rows.items() if row[1] == "yes"} == set(CHANGEABLE)
    assert set(rows_about(r"\w+", section("events.md", "Changing an event"))) == set(CHANGEABLE)


def test_every_reason_for_a_refusal_is_documented():
    refusals = section("interface.md", "MQTT topics and notices").partition("## Refusals")[2]
    assert set(rows_about(r"\w+", refusals)) == set(REASONS)


async def test_every_route_and_metric_is_documented(live):
    paths = (await live.http.get("/openapi.json")).json()["paths"]
    routes = {
        f"{method.upper()} {path[3:]}"
        for path, methods in paths.items()
        if path.startswith("/v1/")
        for method in methods
    }
    assert set(re.findall(r"^\| `([A-Z]+ /\S+)`", page("interface.md"), re.MULTILINE)) == routes
    metrics = re.findall(r"^# TYPE (tracer_\w+)", (await live.http.get("/metrics")).text, re.MULTILINE)
    assert set(re.findall(r"`(tracer_\w+)`", section("operations.md", "Health checks and metrics"))) == set(metrics)
