"""The README lists every page, and the pages for operators do without the words of the service's internals."""

import re

import pytest

from tests.support.manual import PAGES, ROOT

README = (ROOT / "README.md").read_text()
INTERNAL = re.compile(
    r"\b(nats?|lanes?|chapters?|revisions?|milestones?|journals?|bias(es)?|arcsine|martingale|leases?|kernels?|outbox"
    r"|snapshots?|promoted|lone|parked|horizon|pardons?|rescoring|stakes?)\b|[ηθμ]",
    re.IGNORECASE,
)


def listed_under(heading):
    section = README.partition(f"\n### {heading}\n")[2].partition("\n#")[0]
    return re.findall(r"\]\((docs/[\w/-]+\.md)\)", section)


def test_the_readme_lists_every_page_in_one_group():
    listed = [page for group in ("Tutorial", "Guides", "Reference", "Explanations") for page in listed_under(group)]
    assert sorted(listed) == sorted(path.relative_to(ROOT).as_posix() for path in PAGES)


@pytest.mark.parametrize("page", ["README.md", *listed_under("Tutorial"), *listed_under("Guides")])
def test_an_operator_needs_no_internal_word(page):
    guide = (ROOT / page).read_text().partition("<!-- reference -->")[0]
    assert [match[0] for match in INTERNAL.finditer(re.sub(r"\]\([^)]*\)", "]", guide))] == []
