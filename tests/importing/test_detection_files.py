"""Detections as other programs export them."""

import gzip
import io
import json

import pytest

from tests.importing.test_rosters import xlsx
from tracer_service import Detection
from tracer_service.importing import detections, text

READINGS = [Detection(0, 1, 0.97), Detection(1, 0, 0.85)]
ROWS = [("segment", "symbol", "confidence"), (0, "B", 0.97), (1, "A", 0.85)]
ENTRIES = [dict(zip(ROWS[0], row, strict=True)) for row in ROWS[1:]]


def read(content, **options):
    source, said = io.BufferedReader(io.BytesIO(content.encode() if isinstance(content, str) else content)), []
    return list(detections.read(source, None, notify=said.append, **options)), said


def drawn(top, row, rule, bottom=""):
    return top + row.format(*ROWS[0]) + rule + "".join(row.format(*each) for each in ROWS[1:]) + bottom


SAVED = {
    "other headings": "Segment No,Variant,conf\n0,B,0.97\n1,A,0.85\n",
    "psql": drawn("", " {} | {} | {}\n", "---+---+---\n", "(2 rows)\n"),
    "mysql": drawn("+--+--+--+\n", "| {} | {} | {} |\n", "+--+--+--+\n", "+--+--+--+\n2 rows in set\n"),
    "box drawing": drawn("┌──┬──┐\n", "│ {} │ {} │ {} │\n", "├──┼──┤\n", "└──┴──┘\n"),
    "aligned with spaces": drawn("", "{:<8} {:7} {}\n", "-------- ------- ----------\n", "(2 rows affected)\n"),
    "numbers as strings": "\n".join(json.dumps({name: str(each[name]) for name in each}) for each in ENTRIES),
    "wrapped": json.dumps({"detections": ENTRIES}, indent=2),
    "wrapped on one line": json.dumps({"count": 2, "data": ENTRIES}),
    "gzip": gzip.compress(json.dumps(ENTRIES).encode()),
    "xlsx": xlsx(S=ROWS),
}


@pytest.mark.parametrize("kind", SAVED)
def test_every_kind_of_export_gives_the_same_detections_and_no_note(kind):
    found, said = read(SAVED[kind])
    assert ([each.detection for each in found], said) == (READINGS, [])


def test_a_document_on_one_long_line_is_read_in_pieces(monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE", 64)
    assert [each.detection for each in read(json.dumps(ENTRIES * 20))[0]] == READINGS * 20


def test_feeds_are_never_merged_unsaid():
    assert [each.feed for each in read("feed_name,segment,symbol\ntv1,0,B\ntv2,0,A\n")[0]] == ["tv1", "tv2"]
    assert [each.feed for each in read("feed_name,feed,segment,symbol\nTV one,1,0,B\n")[0]] == ["1"]
    for content in ("site,segment,bit\na,0,1\nb,0,1\n", '{"site":"a","seg":0,"bit":1}\n{"site":"b","seg":0,"bit":1}'):
        assert read(content)[1] == ["note: not used: 'site'; if one names the feed, give it as --feed-column"]
        assert [each.feed for each in read(content, feed_column="Site")[0]] == ["a", "b"]
    with pytest.raises(ValueError, match="line 1: there are two columns for the feed"):
        read("feed_name,feed_id,segment,symbol\n")


def test_a_low_confidence_is_ambiguous_unless_it_is_to_be_erased():
    content = "segment,symbol,confidence\n0,B,0.97\n1,A,0.4\n2,,0\n"
    with pytest.raises(ValueError, match=r"line 3: a confidence of 0.4 is ambiguous.*--erase-unsure"):
        read(content)
    found = [each.detection for each in read(content, erase_unsure=True)[0]]
    assert found == [READINGS[0], Detection(1, None), Detection(2, None)]


def test_a_fraction_in_json_is_not_taken_for_grouped_thousands():
    with pytest.raises(ValueError, match="segment must be a whole number"):
        read('{"segment": 1.234, "symbol": 1}')
