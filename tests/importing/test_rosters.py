"""Rosters as other programs export them."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
import zlib
from pathlib import Path

import openpyxl
import pytest

from tests.support.live import run_tracer
from tracer_service.importing import roster, text
from tracer_service.importing.look_alikes import LookAlikes

IDS = ["007", "zoë@example.org", "Ann Lee"]
CSV = ("plan,subscriber_id\n" + "".join(f"gold,{user}\n" for user in IDS)).encode()
RECORDS = [{"plan": {"id": 1}, "subscriberId": user, "items": [1]} for user in IDS]


def read(content, column=None, no_header=False, **options):
    """The ids, and what was said."""
    source, said = io.BufferedReader(io.BytesIO(content.encode() if isinstance(content, str) else content)), []
    return list(roster.read(source, None, column, no_header, said.append, **options)), " ".join(said)


@pytest.mark.parametrize(
    ("content", "ids", "said"),
    [
        ("""user_id,email\n"'auth0|a","'a@x.org"\n"'auth0|b","'b@x.org"\n""", ["auth0|a", "auth0|b"], "apostrophe"),
        ("user\n'007'\n'008'\n", ["007", "008"], "apostrophe"),
        ("user\nann\n'007\nbob\n", ["ann", "'007", "bob"], "line 3"),
        ('{"id": "realm", "users": [{"id": "u-0"}, {"id": "u-1"}]}', ["u-0", "u-1"], "'users'"),
        ('{"id": 7, "name": "Gold", "members": ["ann", "bob"]}', ["ann", "bob"], "'members'"),
        ('[{"id": "r1", "users": [{"id": "u"}]}, {"id": "r2", "users": []}]', ["r1", "r2"], "warning: each record"),
        ('{"id": "ann", "items": [1, 2]}', ["ann"], ""),
    ],
)
def test_apostrophes_and_lists_inside_records_are_read_as_meant_or_warned_of(content, ids, said):
    found, notes = read(content)
    assert (found, said in notes, bool(notes)) == (ids, True, bool(said))


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in files.items():
            archive.writestr(name, each)
    return content.getvalue()


def xlsx(formats=(), **sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell, number_format in formats:
            sheet[cell].number_format = number_format
    book.save(content)
    return content.getvalue()


def ods(values):
    cell = '<t:table-row><t:table-cell o:value-type="string"><x:p>{}</x:p></t:table-cell></t:table-row>'
    rows = "".join(map(cell.format, values))
    table = f'<o:body><o:spreadsheet><t:table t:name="S">{rows}</t:table></o:spreadsheet></o:body>'
    names = {"o": "office", "t": "table", "x": "text"}
    content = f"<o:document-content>{table}</o:document-content>"
    for short, name in names.items():
        content = content.replace(f"{short}:", f"{name}:")
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "content.xml": content, "META-INF/manifest.xml": "<manifest/>"})


def drawn(top, row, rule, bottom=""):
    return top + row.format("subscriber_id", "plan") + rule + "".join(row.format(user, "gold") for user in IDS) + bottom


BOX = "+-----------------+------+\n"
SAVED = {
    "a compact array": json.dumps(IDS),
    "a pretty array in UTF-16": json.dumps(IDS, indent=2, ensure_ascii=False).encode("utf-16"),
    "the API's body": json.dumps({"total": 3, "users": IDS, "next": None}),
    "objects": json.dumps(RECORDS, indent=1),
    "wrapped objects": json.dumps({"data": RECORDS}),
    "JSON Lines": "\n".join(map(json.dumps, RECORDS)),
    "psql": drawn("", " {:15} | {}\n", "-----------------+------\n", "(3 rows)\n\n"),
    "psql, one column": drawn("", " {}\n", "-----------------\n", "(3 rows)\n"),
    "mysql": drawn(BOX, "| {:15} | {} |\n", BOX, BOX + "3 rows in set (0.00 sec)\n"),
    "markdown": drawn("", "| {} | {} |\n", "|:---|---:|\n"),
    "box drawing": drawn("┌───┬───┐\n", "│ {} │ {} │\n", "├───┼───┤\n", "└───┴───┘\n"),
    "aligned with spaces": drawn("", "{:16} {}\n", "---------------- ----\n", "\n(3 rows affected)\n"),
    "gzip": gzip.compress(CSV),
    "gzipped JSON": gzip.compress(json.dumps(RECORDS).encode()),
    "bzip2": bz2.compress(CSV),
    "bzip2 -1": bz2.compress(CSV, 1),
    "xz": lzma.compress(CSV),
    "zip": zipped({"export/users.csv": CSV, "__MACOSX/._users.csv": ""}),
    "xlsx": xlsx(
        [("B4", "000")], Users=[["March, all"], [], ["plan", "User ID"], ["a", 7], *(["b", user] for user in IDS[1:])]
    ),
    "ods": ods(["user", *IDS]),
    "xls": (Path(__file__).parents[1] / "fixtures/roster.xls").read_bytes(),
}


@pytest.mark.parametrize("kind", SAVED)
def test_every_kind_of_export_gives_the_same_ids_and_no_warning(kind):
    assert read(SAVED[kind]) == (IDS, "")


def test_numbers_stay_as_they_were_written():
    assert read("[12345678901234567890123, 7]")[0] == ["12345678901234567890123", "7"]
    assert read(xlsx(S=[["id"], [447700900001], [1001.0]]))[0] == ["447700900001", "1001"]
    assert read("{4D36E96E-E325}\n[old]\n")[0] == ["{4D36E96E-E325}", "[old]"]


def test_a_json_field_is_shown_as_it_was_written():
    columns = []
    read(json.dumps(RECORDS), on_column=columns.append)
    assert columns == ["subscriberId"]


def test_a_json_document_on_one_long_line_is_read_in_pieces(monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE", 64)
    users = [f"usér {number}" for number in range(100)]
    assert read(json.dumps({"users": users}, ensure_ascii=False))[0] == users


@pytest.mark.parametrize(
    ("content", "users", "said"),
    [
        ("account_number\n1001\n1002\n", ["1001", "1002"], "line 1, 'account_number', is unlike the rest"),
        ("E-mail address,\na@x.org,\nb@x.org,\n", ["a@x.org", "b@x.org"], "'E-mail address', is unlike"),
        ("user,price\nann,9.99\nTotal,9.99\n", ["ann"], "rows of totals (1): Total on line 3"),
        ("user\nann\nNULL\n#N/A\n\\N\n", ["ann"], "(3): NULL on line 3, #N/A on line 4, \\N on line 5"),
        ('[{"id": "ann"},\n{"id": null},\n{}]', ["ann"], "(2): null on line 2, null on line 3"),
        (xlsx(EU=[["id"], ["ann"]], US=[["id"], ["bob"]]), ["ann"], "only the sheet 'EU' is read, of 'EU', 'US'"),
    ],
    ids=lambda value: "",
)
def test_what_is_left_out_is_named(content, users, said):
    found, warnings = read(content)
    assert (found, said in warnings) == (users, True), warnings


def test_each_guess_can_be_overruled():
    assert read("ann\n1001\n1002\n", no_header=True) == (["ann", "1001", "1002"], "")
    assert read("user\nNULL\nTotal\n1.0\n'+1\n", verbatim=True) == (["NULL", "Total", "1.0", "'+1"], "")
    assert read("user\n1001.0\n1002.0\n", whole_numbers=True) == (["1001", "1002"], "")
    assert read(xlsx(EU=[["id"], ["ann"]], US=[["id"], ["bob"]]), sheet="US") == (["bob"], "")
    assert read('[{"id": 1, "e-mail": "a@x.org"}]', "Email") == (["a@x.org"], "")


def zeros_in_gzip(mebibytes):
    packer = zlib.compressobj(wbits=31)
    return (packer.compress(bytes(1 << 20)) + packer.flush()) * mebibytes


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("user\n1.23457e+11\n", "line 2: .* a spreadsheet has rounded"),
        (xlsx(S=[["id"], [1234567890123456789]]), "line 2: .* a spreadsheet has rounded"),
        ("user,plan\n1001.0,a\nNaN,b\n", "line 2: .* saved as floats; --whole-numbers reads 1001.0 as 1001"),
        ('[\n"ann",\n"bob"\n', "not valid JSON"),
        ('[\n"ann",\nbob]', "line 3: not valid JSON"),
        ('[{"name": "ann"}]', "none of name is a known id field; choose one with --column"),
        ('["ann", ["bob"]]', "an id is text or a number"),
        ('["ann", ' + "[" * 5000, "nested too deeply"),
        (gzip.compress(CSV)[:-9], "damaged or cut short"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), "holds 2 files"),
        (zipped({"xl/workbook.xml": "?"}), "is a spreadsheet, but damaged"),
        (zeros_in_gzip(1025), "may unpack to 1 GiB at most"),
        (gzip.compress(bytes(2 << 20), 0)[:-4] + (2 << 30).to_bytes(4, "little"), "1 GiB at most"),
        (gzip.compress(b"x" * (9 << 20)), "line 1: a line may hold at most"),
    ],
    ids=lambda value: "",
)
def test_a_refusal_names_the_cause(content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_look_alikes_are_found_across_batches_and_repeats_are_not():
    with LookAlikes() as look_alikes:
        look_alikes.add([f"user-{number}" for number in range(1000)] + ["zoë"])
        look_alikes.add(["user-5", "USER-7", "zoe\u0308"])
        assert look_alikes.found() == (2, (7, 1002))


def test_a_dry_run_shows_what_it_read_and_needs_no_service(tmp_path):
    (tmp_path / "users.csv").write_text("plan,Subscriber ID\na,Ann@x.org\nb,bob\nc,ann@x.org\nd,dee\n")
    result = run_tracer("roster", "import", "final", tmp_path / "users.csv", "--dry-run", "--json")
    assert json.loads(result.stdout) == {
        "column": "Subscriber ID",
        "first_ids": ["Ann@x.org", "bob", "ann@x.org"],
        "read": 4,
    }
    assert "'Ann@x.org' and 'ann@x.org' look alike" in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["users.csv", "users.jsonl.gz"])
async def test_an_exported_roster_is_imported_in_the_same_order(live, tmp_path, name):
    users = ["+447700900001", "=1+1", 'a "b", c', "007", "zoë", *(f"user-{number}" for number in range(50_000))]
    await live.create(enrol=users, users=60_000)
    assert live.cli_json("roster", "list", live.event, "--start", 3, "--count", 2) == {
        "users": users[3:5],
        "next": 5,
        "enrolled": len(users),
    }
    assert live.cli("roster", "export", live.event, "--output", tmp_path / name).returncode == 0
    assert read((tmp_path / name).read_bytes()) == (users, "")
    failed = live.cli("roster", "export", "nothing", "--output", tmp_path / name)
    assert (failed.returncode, [each.name for each in tmp_path.iterdir()]) == (1, [name])


async def test_a_full_event_is_not_told_to_run_again(live):
    await live.create(enrol=[], users=2)
    result = live.cli("roster", "import", live.event, "-", stdin="ann\nbob\ncy\n")
    assert (result.returncode, "has room for 2" in result.stderr, "run again" in result.stderr) == (1, True, False)
