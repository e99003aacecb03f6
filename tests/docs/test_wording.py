"""The README lists every page, and the pages for operators do without the words of the service's internals."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text()
INTERNAL = re.compile(
    r"\b(nats?|lanes?|chapters?|revisions?|milestones?|journals?|bias(es)?|arcsine|martingale|leases?|kernels?|outbox"
    r"|snapshots?|promoted|lone|parked|horizon|pardons?|rescoring|stakes?)\b|[ηθμ]",
    re.IGNORECASE,
)


def listed_under(heading):
    section = README.partition(f"\n### {heading}\n")[2].partition("\n#")[0]
    return re.findall(r"\]\((docs/[\w-]+\.md)\)", section)


def test_the_readme_lists_every_page_in_one_group():
    listed = [page for group in ("Tutorial", "Guides", "Reference", "Explanations") for page in listed_under(group)]
    assert sorted(listed) == sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))


@pytest.mark.parametrize("page", ["README.md", *listed_under("Tutorial"), *listed_under("Guides")])
def test_an_operator_needs_no_internal_word(page):
    without_link_targets = re.sub(r"\]\([^)]*\)", "]", (ROOT / page).read_text())
    assert [match[0] for match in INTERNAL.finditer(without_link_targets)] == []
