import json
import subprocess
import sys

import pytest

from tests.support.live import run_tracer
from tracer_service import __version__


def test_help_loads_none_of_the_heavy_libraries():
    """That is what keeps it under half a second."""
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tracer_service", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "scipy", "fastapi", "pydantic", "redis", "httpx"}


def test_version():
    assert run_tracer("--version").stdout == f"tracer {__version__}\n"


def test_the_planner_answers_in_json_and_warns_of_a_conditional_bound():
    result = run_tracer(
        "plan",
        "--users",
        1000,
        "--max-colluders",
        10,
        "--epsilon",
        0.001,
        "--max-feeds",
        1,
        "--scheme",
        "tardos",
        "--json",
    )
    planned = json.loads(result.stdout)
    assert (planned["length"], len(planned["catch"]), planned["memory"]["bytes_per_feed"]) == (17_953, 10, 4096)
    assert "no proven bound" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["plan"], "users is required"),
        (["plan", "--users", 10, "--scheme", "wald", "--theta", "a,b"], "theta must be numbers"),
        (["plan", "--users", 10, "--turn", 30], "describe the attack turns"),
        (["plan", "--users", 10, "--attack", "averaging", "--mix-noise", -1], "mix_noise must be from 0"),
        (["verify", "missing.json"], "missing.json: No such file"),
        (["verify", __file__], "not valid JSON"),
        (["events", "list"], "no API token"),
        (["events", "list", "--token", "t", "--url", "127.0.0.1:1"], "cannot reach the service at http://127.0.0.1:1"),
        (["events", "list", "--token", "t", "--url", "http://a:b[S3cret]#@127.0.0.1:1"], "at http://127.0.0.1:1:"),
    ],
)
def test_a_mistake_gets_one_line(arguments, cause):
    result = run_tracer(*arguments)
    assert (result.returncode, result.stderr.count("\n"), cause in result.stderr) == (1, 1, True), result.stderr
