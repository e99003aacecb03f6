import codecs
import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracer_service import Detection
from tracer_service.importing import detections, roster, spreadsheet

IDS = ["007", "7", "zoë@example.org", "José Núñez", "a/b", "NA", "1e5"]
READINGS = [Detection(0, 1, 0.95), Detection(1, 0), Detection(2, None), Detection(1500, 0, 0.5)]
ROSTER = "plan,user_id,name\n" + "".join(f"gold,{user},Müller\n" for user in IDS)
TABLE = "segment,symbol,confidence\n0,1,0.95\n1,A,\n2,,\n1500,a,0.5\n"
LINES = (
    '{"segment": 0, "symbol": "B", "confidence": 0.95, "note": "é"}\n{"segment": 1, "symbol": 0}\n'
    '[{"segment": 2, "symbol": null}, {"segment": 1500, "symbol": 0, "confidence": 0.5}]\n'
)

ENCODINGS = {
    "utf-8": str.encode,
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows-1252": lambda text: text.encode("cp1252"),
}
ANY_FILE = [
    lambda text: text,
    lambda text: text.replace("\n", "\n\n"),
    lambda text: "\n \n" + text.replace("\n", " \n"),
    lambda text: text.rstrip("\n"),
    lambda text: f"```text\n{text}```\n",
]
ANY_TABLE = [
    *ANY_FILE,
    lambda text: text.replace(",", ";").replace("0.", "0,"),
    lambda text: text.replace(",", "\t"),
    lambda text: text.replace(",", " , "),
    lambda text: "sep=;\n" + text.replace(",", ";"),
    lambda text: "Export of 1 March, all regions\n\n" + text,
    lambda text: "Subscribers,,\n,,\n" + text + ",,\n",
    lambda text: text.partition("\n")[0].upper().replace("_", " ") + "\n" + text.partition("\n")[2],
    lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
    lambda text: text.replace("\n", ",\n"),
]


def saved(text, layouts):
    def save(layout, line_end, encoding):
        return ENCODINGS[encoding](layout(text).replace("\n", line_end))

    return st.builds(
        save, st.sampled_from(layouts), st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from(list(ENCODINGS))
    )


def opened(content):
    return io.BufferedReader(io.BytesIO(content.encode() if isinstance(content, str) else content))


def ids_in(content, encoding=None, column=None, no_header=False, notify=lambda _: None):
    return list(roster.read(opened(content), encoding, column, no_header, notify))


def detections_in(content):
    return [reading.detection for reading in detections.read(opened(content), None)]


@given(saved(ROSTER, ANY_TABLE))
def test_a_roster_table_gives_the_same_ids_however_it_was_saved(content):
    assert ids_in(content) == IDS


@given(
    st.sampled_from(["", "Subscriber ID\n", "All subscribers in March\n\nuser\n"]).flatmap(
        lambda top: saved(top + "\n".join(IDS) + "\n", ANY_FILE)
    )
)
def test_a_plain_list_gives_the_same_ids_however_it_was_saved(content):
    assert ids_in(content) == IDS


@given(saved(TABLE, ANY_TABLE) | saved(LINES, ANY_FILE))
def test_detections_are_the_same_however_they_were_saved(content):
    assert detections_in(content) == READINGS


def test_other_shapes_of_a_detection_file():
    assert detections_in('[\n  {"Segment": 4,\n   "Symbol": "b"}\n]\n') == [Detection(4, 1)]
    assert detections_in("Symbol;Segment;Confidence\n1,0;1.234;97 %\nN/A;5,0;\n") == [
        Detection(1234, 1, 0.97),
        Detection(5, None),
    ]


@pytest.mark.parametrize(
    "content",
    [
        "segment,mix\n1,0.4\n2,\n3,1\n",
        "Mix;Segment;Symbol\n0,4;1;\n;2;\n100%;3;B\n",
        '{"segment": 1, "mix": 0.4}\n{"segment": 2, "mix": null}\n{"Segment": 3, "Mix": 1}\n',
    ],
)
def test_a_mix_is_read_with_or_without_a_symbol(content):
    assert detections_in(content) == [Detection(1, mix=0.4), Detection(2, None), Detection(3, mix=1)]


def test_a_guessed_code_page_is_announced_and_another_can_be_named():
    notes = []
    assert ids_in("user\nana\nJosé\nZoë\n".encode("cp1252"), notify=notes.append) == ["ana", "José", "Zoë"]
    assert len(notes) == 1
    assert "line 3" in notes[0]
    assert ids_in("user\nИван\n".encode("cp1251"), encoding="cp1251") == ["Иван"]


def test_a_column_can_be_chosen():
    assert ids_in("user_id,E-Mail\n1,a@example.org\n", column="email") == ["a@example.org"]
    assert ids_in("1;x\n2;y\n", column="2", no_header=True) == ["x", "y"]
    assert ids_in("ann\nuser\nSmith, J\n", no_header=True) == ["ann", "user", "Smith, J"]
    assert ids_in('id,user\n1,"=""007"""\n') == ["007"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name,plan\nann,gold\n", "line 1: none of name, plan is a known id heading; choose one with --column"),
        ("title\nuser_id,subscriber_id\n1,2\n", "line 2: 'user_id' and 'subscriber_id' could each be"),
        ("ann\nuser\nbob\n", "line 2: 'user' may be a heading under a title, or an id"),
        ("Customer number\nann\nbob\n", "line 1: 'Customer number' may be a heading or an id"),
        ("user,plan\nann,gold\n,silver\n", "line 3: the id is empty"),
        ("user,plan\nSmith, J,gold\n", "line 2: there are 3 values under 2 headings"),
        ('user,plan\nann,gold\nbob,"silver\ncy,gold\n', "line 3: a quotation mark is never closed"),
        ("user\n1.23457E+11\n", "line 2: 1.23457E\\+11 is a long id that a spreadsheet has rounded"),
        ("user\nann\n(1 row)\n", "line 3: .* looks like a report's footer"),
        ("user\n" + "x" * 257, "line 2: an id is at most 256"),
        ("user\nann\nИван\n".encode("cp1251"), "line 3: .* unknown encoding"),
        ("user\nJosé\n".encode("cp850"), "line 2: .* unknown encoding"),
        (b"PK\x03\x04...", "is a spreadsheet"),
    ],
    ids=lambda value: "",
)
def test_an_ambiguous_roster_names_the_line_and_the_cause(content, cause):
    with pytest.raises(ValueError, match=cause):
        ids_in(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time,value\n1,2\n", "line 1: expected JSON Lines, or a table"),
        ("segment,symbol,confidence\n1,1,0,9\n", "line 2: there are 4 values under 3 headings"),
        ("segment;symbol\n1.000;1\n", "line 2: segment 1.000 may be 1 or 1000"),
        ("segment,symbol\n1,1\n\n2,X\n", "line 4: symbol must be"),
        ("segment,mix\n1,0.4\n2,40\n", "line 3: mix must be a number from 0 to 1, not 40"),
        ("segment,symbol\n1,1\n2\n", "line 3: the line ends before"),
        ('{"segment": 1, "symbol": 1}\n{"segment": 2,\n', "line 2: not valid JSON"),
    ],
)
def test_a_bad_detection_file_names_the_line_and_the_cause(content, cause):
    with pytest.raises(ValueError, match=cause):
        detections_in(content)


@given(st.binary(max_size=80) | st.text('user,;"\n\r\tsegment symbol{}[]0é', max_size=60).map(str.encode))
def test_no_file_causes_anything_but_a_clear_error(content):
    for read in (ids_in, detections_in):
        try:
            assert isinstance(read(content), list)
        except ValueError as error:
            assert "line" in str(error) or "damaged or cut short" in str(error)


def test_exported_text_is_never_a_formula():
    users = ["=1+1", "+x", "-x", "@x", " =x", "a;=b", 'Zoë "Z", jr']
    content = spreadsheet.to_csv([{"user": user, "score": -1.5} for user in users], ["user", "score"])
    rows = list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"))))
    assert [row["user"] for row in rows] == ["'=1+1", "'+x", "'-x", "'@x", "' =x", "a;=b", 'Zoë "Z", jr']
    assert {row["score"] for row in rows} == {"-1.5"}
    assert b'"a;=b"' in content
