"""What the user can fix is one line. Anything else is a bug, and has a traceback."""

import subprocess
import sys

import pytest

from tests.support.live import run_tracer

COMMAND = """
from tracer_service.cli import errors
from tracer_service.errors import UserError

app = errors.new_app("")

@app.command()
def fail():
    raise {}("it went wrong")

errors.run(app)
"""


def failing_with(kind):
    return subprocess.run([sys.executable, "-c", COMMAND.format(kind)], capture_output=True, text=True)


def test_an_error_that_the_user_can_fix_is_one_line():
    result = failing_with("UserError")
    assert (result.returncode, result.stderr) == (1, "error: it went wrong\n")


def test_a_bug_has_a_traceback():
    result = failing_with("ValueError")
    assert result.returncode == 1 and result.stderr.startswith("Traceback")
    assert result.stderr.endswith("ValueError: it went wrong\n")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["events", "show", "\udcff"], "cannot be sent"),
        (["events", "list", "--url", "http://127.0.0.1:99999"], "malformed port"),
        (["backup", "match", "."], "is a folder"),
        (["roster", "export", "match", "--output", "."], "is a folder"),
    ],
)
def test_bad_input_is_one_line(arguments, cause):
    result = run_tracer(*arguments, "--token", "any")
    assert (result.returncode, cause in result.stderr, result.stderr.count("\n")) == (1, True, 1), result.stderr
