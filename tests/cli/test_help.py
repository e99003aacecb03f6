import re
import shlex

import pytest
import typer
from typer.testing import CliRunner

from tracer_service.cli import help_pages, numbers
from tracer_service.cli.main import app

numbers.accept_everywhere(app)
help_pages.use_everywhere(app)
TRACER = typer.main.get_command(app)


def commands(command=TRACER, path=()):
    yield path, command
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, (*path, name))


@pytest.mark.slow
def test_every_page_has_its_options_and_no_python_types():
    for path, command in commands():
        page = CliRunner().invoke(app, [*path, "--help"]).output
        assert not re.search(r"<(bool|str|int|float|path)>", page) and "{" not in page.partition("\n\n")[0], path
        assert all(flag in page for each in command.params if not each.hidden for flag in each.opts if flag[0] == "-")


def test_every_command_is_listed_under_one_job():
    assert sorted(name for names in help_pages.JOBS.values() for name in names) == sorted(TRACER.commands)


def test_every_example_is_a_valid_command_line():
    known = {" ".join(path): command for path, command in commands()}
    for path, example in help_pages.EXAMPLES.items():
        known[path].make_context(path, shlex.split(example))
