"""A measured figure stands in its table. Wherever the manual repeats one, it must agree with that table."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MEASURED = (ROOT / "docs/figures/benchmarks.md").read_text() + (ROOT / "docs/figures/study.md").read_text()
NUMBER = r"\d[\d,]*(?:\.\d+)?"


def numbers(text):
    return [float(each.replace(",", "")) for each in re.findall(NUMBER, text)]


def measured(table, row, column):
    """The numbers in one column of the rows that start with the cells `row`, or of all rows if that is empty."""
    header, _, *lines = re.search(rf"<!-- table: {table} -->\n((?:\|.*\n)+)", MEASURED)[1].splitlines()
    index = [cell.strip() for cell in header.split("|")].index(column)
    cells = [line.split("|")[index] for line in lines if not row or line.startswith(f"| {row} |")]
    assert cells, f"the table {table} has no row {row}"
    return [number for cell in cells for number in numbers(cell)]


def one(table, row, column):
    [number] = measured(table, row, column)
    return number


def minutes(row):
    return one("everyday", row, "Minutes")


def throughput(row, column):
    return one("throughput", row, column)


def thousands_of_viewers(kind):
    """What one edge core serves with the slower kind of token, rounded down."""
    rates = [one("cdn", f"Viewers a core: {kind}, {token} tokens", "Result") for token in ("window", "session")]
    return min(rates) // 1000 * 1000


# A page, its words with {} in place of each figure, and the tables' values. A figure may be rounded.
REPEATED = [
    ("README.md", "less than {} point", lambda: [int(max(measured("video-quality", "", "Lost to the mark"))) + 1]),
    ("README.md", "one account is caught in {} minutes", lambda: [minutes("1")]),
    ("README.md", "of their copies take {} minutes", lambda: [minutes("10 interleaving")]),
    (
        "README.md",
        "traces {} single-account restreams and {} combined ones against {} million users",
        lambda: numbers(re.search(r"<!-- table: real-time -->\n\|([^|]*)", MEASURED)[1]),
    ),
    (
        "README.md",
        "using {} GB of memory",
        lambda: numbers(re.search(r"\| Replica's memory, at most \|(.*) GB", MEASURED)[1]),
    ),
    ("docs/operating/sizing.md", "{} bytes are used", lambda: [throughput("`universal` | 100 M", "Bytes per user")]),
    (
        "docs/operating/sizing.md",
        "| {} ms, or {} ms while it is being corrected | {} ms |",
        lambda: [
            throughput("`universal` | 10 M", "Each") / 10,
            throughput("`universal`, corrected | 10 M", "Each") / 10,
            throughput("`wald` | 1 M", "Each"),
        ],
    ),
    (
        "docs/operating/sizing.md",
        "Each detection takes {} to {} ms",
        lambda: measured("feeds", "1,000", "Core time a detection"),
    ),
    (
        "docs/operating/sizing.md",
        "The roster takes {} bytes",
        lambda: measured("enrolment", "", "Bytes per user in Redis"),
    ),
    (
        "docs/operating/sizing.md",
        "busy core serves {} HLS viewers or {} DASH viewers",
        lambda: map(thousands_of_viewers, ["HLS, 10 segments", "DASH"]),
    ),
    (
        "docs/operating/sizing.md",
        "only about {} new tokens a second",
        lambda: [round(one("cdn", "First requests with a new session token, a second on one core", "Result"), -3)],
    ),
    (
        "README.md",
        "are caught in {} minutes with four variants, and in {} with eight",
        lambda: [measured("variants", "10 interleaving", each)[0] * 2 / 60 for each in "48"],
    ),
]


@pytest.mark.parametrize(("page", "words", "values"), REPEATED, ids=[words for _, words, _ in REPEATED])
def test_a_repeated_figure_agrees_with_its_table(page, words, values):
    text = " ".join((ROOT / page).read_text().split())
    found = re.search(f"({NUMBER})".join(map(re.escape, words.split("{}"))), text)
    assert found, f"{page} no longer says: {words}"
    for stated, value in zip(found.groups(), values(), strict=True):
        assert numbers(stated) == [round(value, len(stated.partition(".")[2]))]
