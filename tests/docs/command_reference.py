"""Writes the generated part of docs/reference/commands.md: python -m tests.docs.command_reference [PAGE]

It records what each command's `--help` would print, so the page and the help cannot disagree.
"""

import re
import sys
import textwrap
from contextlib import contextmanager, nullcontext
from pathlib import Path

import typer

from simulator.cli.main import app as simulator_app
from tracer_service.cli import help_pages, numbers
from tracer_service.cli.main import app as tracer_app

PAGE = Path(__file__).parents[2] / "docs/reference/commands.md"
MARKER = "<!-- generated: do not edit below this line -->\n"
# Many commands have these sections of options, so the page lists each once, as this command has it.
SHARED = {"Service": "tracer events create", "Event": "tracer events create"}


class Help:
    """Stands in for Click's formatter, and keeps the parts of a help page instead of laying them out."""

    def __init__(self):
        self.usage, self.description, self.example, self.sections = "", "", "", {}

    def write_usage(self, name, arguments):
        self.usage = f"{name} {arguments}"

    def write_text(self, text):
        self.description = text

    def write(self, text):
        self.example = text.strip()

    def write_dl(self, rows):
        self.sections[self._title] = [row for row in rows if row[0] != "--help"]

    def write_paragraph(self):
        pass

    def indentation(self):
        return nullcontext()

    @contextmanager
    def section(self, title):
        self._title = title
        yield


def helps(command, name, parent=None):
    """The help of this command and of all below it, by full name, in the order in which `--help` lists them."""
    context, page = typer.Context(command, info_name=name, parent=parent), Help()
    command.format_help(context, page)
    found = {context.command_path: page}
    below = getattr(command, "commands", {})
    for listed, _ in (row for rows in page.sections.values() for row in rows):
        if listed in below:
            found |= helps(below[listed], listed, context)
    return found


def every_help():
    found = {}
    for name, app in {"tracer": tracer_app, "tracer-sim": simulator_app}.items():
        numbers.accept_everywhere(app)
        help_pages.use_everywhere(app)
        found |= helps(typer.main.get_command(app), name)
    return found


def escaped(text):
    """Help is plain text, apart from its `code`."""
    return re.sub(r"(`[^`]*`)|([*<\[])", lambda match: match[1] or f"\\{match[2]}", text)


def table(title, rows):
    lines = [(title, "Meaning"), ("---", "---"), *((name, escaped(text)) for name, text in rows)]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def blocks_of(name, pages):
    page = pages[name]
    yield f"{'#' * (2 + name.count(' '))} {name}"
    yield from (textwrap.fill(escaped(each), 120, break_on_hyphens=False) for each in page.description.split("\n\n"))
    yield f"```text\n{page.usage}\n```"
    if page.example:
        yield f"Example: `{page.example}`"
    shared = [title for title in SHARED if page.sections.get(title) == pages[SHARED[title]].sections[title]]
    for title, rows in page.sections.items():
        if rows and title not in shared:
            yield table(title, [(cell(name, listed, pages), text) for listed, text in rows])
    if shared:
        links = [f"[{title.lower()} options](#{title.lower()}-options)" for title in shared]
        yield f"It takes the {' and the '.join(links)}."


def cell(name, listed, pages):
    full = f"{name} {listed}"
    return f"[`{listed}`](#{full.replace(' ', '-')})" if full in pages else f"`{listed}`"


def generated():
    pages, blocks = every_help(), []
    for title, name in SHARED.items():
        rows = [(f"`{flags}`", text) for flags, text in pages[name].sections[title]]
        blocks += [f"## {title} options", table("Options", rows)]
    blocks += [block for name in pages for block in blocks_of(name, pages)]
    return "".join(f"\n{block}\n" for block in blocks)


if __name__ == "__main__":
    path = Path(sys.argv[1]) if sys.argv[1:] else PAGE
    introduction, _ = path.read_text("utf-8").split(MARKER)
    path.write_text(introduction + MARKER + generated(), "utf-8")
