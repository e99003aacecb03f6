import csv
import gzip
import io
import random
import shlex
import subprocess

import openpyxl
import pytest

from simulator.rig.process import program
from tests.support.pirate_servers import PirateServer
from tracer_service.importing.source_lists import parse, text_of

CHANNELS = """\ufeff#EXTM3U url-tvg="http://guide.example/epg.xml"\r
#EXTINF:-1 tvg-name="Sport, HD" group-title="UK",Sport 1 HD\r
#EXTVLCOPT:http-referrer=https://page.example/\r
http://iptv.example:8080/live/bob/hunter2/17.ts\r
\r
#EXTINF:-1,Sport 2\r
https://cdn.example/2.m3u8|User-Agent=Kodi%2F20&Referer=https://k.example/\r
"""


def test_a_list_of_channels_gives_each_ones_name_address_and_headers():
    assert [(each.line, each.title, each.address.url, each.address.headers) for each in parse(CHANNELS)] == [
        (4, "Sport 1 HD", "http://iptv.example:8080/live/bob/hunter2/17.ts", {"Referer": "https://page.example/"}),
        (7, "Sport 2", "https://cdn.example/2.m3u8", {"User-Agent": "Kodi/20", "Referer": "https://k.example/"}),
    ]


def test_pasted_lines_may_be_quoted_or_share_a_line_and_a_bad_one_stops_no_other():
    found = parse(' "https://a.example/1.m3u8" \nsee below\n<rtmp://b.example/x>\nhttp://c.example/, http://d.example/')
    hosts = [each.address if isinstance(each.address, str) else each.address.host for each in found]
    assert hosts[1].startswith("an address starts with")
    assert hosts[:1] + hosts[2:] == ["a.example", "b.example", "c.example", "d.example"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\nhttp://a.example/1.ts", "one stream"),
        ("#EXTM3U\n", "no address"),
        ("http://a.example/\n" * 201, "the limit is 200"),
    ],
)
def test_a_text_that_is_no_short_list_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text)


def read(content):
    found = parse(text_of(io.BytesIO(content), []))
    return [(each.title, getattr(each.address, "url", each.address)) for each in found]


SHEET = [
    ("Sport 1", "https://a.example/live/1.m3u8"),
    ("Fútbol; HD, 2", "https://b.example/i/tv_,500,800,.mp4.csmil/master.m3u8?ids=1,2"),
    ("", "rtmp://c.example/live/3"),
]


def saved(chance):
    """The sheet as some program might save it."""
    columns = [(chance.choice(["url", "URL", "Stream link", "Address"]), [url for _, url in SHEET])]
    columns.append((chance.choice(["name", "Channel", "Channel name", "Title"]), [name for name, _ in SHEET]))
    columns += chance.sample([("Notes", ["seen, twice", "", "?"]), ("No.", ["1", "2", "3"])], chance.randrange(3))
    chance.shuffle(columns)
    rows = [[heading for heading, _ in columns], *zip(*(cells for _, cells in columns), strict=True)]
    rows = chance.choice([[], [["Pirate links, matchday 12"], []]]) + rows + chance.choice([[], [[""] * len(columns)]])
    if chance.random() < 0.2:
        book, content = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        book.save(content)
        return content.getvalue()
    text, quoting = io.StringIO(), chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = chance.choice(["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=chance.choice(",;\t|"), quoting=quoting, lineterminator=ending).writerows(rows)
    content = text.getvalue().encode(chance.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    return gzip.compress(content) if chance.random() < 0.1 else content


def test_a_table_gives_the_same_sources_however_it_was_saved():
    for seed in range(200):
        assert read(saved(random.Random(seed))) == SHEET, seed


def test_a_column_of_pages_gives_the_referer_or_stands_in_for_a_missing_stream():
    found = parse(
        "Page URL,Stream URL,User agent\nhttps://site.example/1,https://cdn.example/1.m3u8,VLC\n"
        "https://site.example/2,,\n,,VLC\nhttps://site.example/4,https://cdn.example/a,b,c\n"
    )
    assert found[0].address.url == "https://cdn.example/1.m3u8"
    assert found[0].address.headers == {"Referer": "https://site.example/1", "User-Agent": "VLC"}
    assert (found[1].address.url, found[1].address.headers) == ("https://site.example/2", {})
    assert [(each.line, each.address[:16]) for each in found[2:]] == [(4, "this row has no "), (5, "there are 4 valu")]


@pytest.mark.parametrize(
    ("line", "name", "url"),
    [
        ("http://a.example/1.m3u8,Sport1", "Sport1", "http://a.example/1.m3u8"),
        ("http://a.example/watch?id=7,Sport 1", "Sport 1", "http://a.example/watch?id=7"),
        ("http://a.example/tv\tSport", "Sport", "http://a.example/tv"),
        ("http://a.example/1.m3u8 Sport 1", "Sport 1", "http://a.example/1.m3u8"),
        ('"http://a.example/tv";"Sport; 1"', "Sport; 1", "http://a.example/tv"),
        ("Sport 1,http://a.example/tv", "Sport 1", "http://a.example/tv"),
        ("http://a.example/tv,,", "", "http://a.example/tv"),
        ("hxxps://a[.]example/tv", "", "https://a.example/tv"),
        ("http://a.example/tv?ids=1,2", "", "http://a.example/tv?ids=1,2"),
        ("http://a.example/i/tv.mp4,500,.csmil/master.m3u8", "", "http://a.example/i/tv.mp4,500,.csmil/master.m3u8"),
        ("http://a.example/tv|User-Agent=Mozilla/5.0 (X11; Linux)", "", "http://a.example/tv"),
    ],
)
def test_without_headings_a_name_is_told_from_its_address(line, name, url):
    assert read(line.encode()) == [(name, url)]


def test_a_file_that_unpacks_to_too_much_is_refused():
    with pytest.raises(ValueError, match="over 1 MiB"):
        read(gzip.compress(b"http://a.example/\n" * 200_000))


HEADERS = {"Referer": "https://site.example/", "Cookie": 'id=1; who="b!b%20$x"', "User-Agent": "Mozilla/5.0 (X11)"}
URL = "https://cdn.example/tv.m3u8?a=1&b=%2F&c[]=2"
COPIES = {
    "Chrome": r"""curl 'https://cdn.example/tv.m3u8?a=1&b=%2F&c\[\]=2' \
  -H 'Referer: https://site.example/' \
  -b $'id=1; who="b\u0021b%20$x"' \
  -H 'range: bytes=0-' \
  -H 'if-none-match: "7"' \
  -H 'user-agent: Mozilla/5.0 (X11)'""",
    "Chrome on Windows": r"""curl ^"https://cdn.example/tv.m3u8?a=1^&b=^%^2F^&c^\[^\]=2^" ^
  -H ^"Referer: https://site.example/^" ^
  -b ^"id=1; who=^\^"b^!b^%^20^$x^\^"^" ^
  -H ^"User-Agent: Mozilla/5.0 ^(X11^)^" ^
  --compressed""".replace("\n", "\r\n"),
    "Firefox": r"""curl 'https://cdn.example/tv.m3u8?a=1&b=%2F&c[]=2' --globoff --compressed -H 'TE: trailers' """
    r"""-H 'User-Agent: Mozilla/5.0 (X11)' -H 'Accept-Encoding: gzip, br, zstd' -H 'Referer: https://site.example/' """
    r"""-H $'Cookie: id=1; who="b\041b%20$x"'""",
    "Safari": r"""curl 'https://cdn.example/tv.m3u8?a=1&b=%2F&c\[\]=2' \
-X 'GET' \
-H 'Host: cdn.example' \
-H 'Referer: https://site.example/' \
-H 'Cookie: id=1; who="b!b%20$x"' \
-H 'User-Agent: Mozilla/5.0 (X11)'""",
}


@pytest.mark.parametrize("browser", COPIES)
def test_a_browsers_copy_as_curl_gives_the_address_with_its_headers_and_cookies(browser):
    [found] = parse(COPIES[browser])
    assert (found.address.url, found.address.headers) == (URL, HEADERS)


def test_of_all_a_pages_requests_only_the_playlist_is_taken():
    others = [f"curl 'https://cdn.example/{name}' -H 'Referer: https://a.example/?x.m3u8'" for name in ("a.js", "1.ts")]
    [found] = parse(" ;\n".join([others[0], COPIES["Chrome"], others[1], COPIES["Chrome"]]))
    assert (found.line, found.address.url) == (2, URL)


def test_the_headers_are_those_that_curl_itself_sends(tmp_path):
    with PirateServer(tmp_path) as server:
        for seed in range(20):
            chance = random.Random(seed)
            values = ["a" + "".join(chance.choices("ab ;='\"\\$`!^&|(%", k=12)) + "=z" for _ in range(3)]
            options = ["-H", f"X-Token: {values[0]}", "-b", values[1], "-A", values[2], "-u", "bob:pw"]
            command = shlex.join(["curl", f"{server.url}/tv", *options])
            subprocess.run([program("curl"), "-q", "-s", "--noproxy", "*", *shlex.split(command)[1:]], check=True)
            sent, headers = server.requests[-1][1], parse(command)[0].address.headers
            assert headers == {name: value for name, value in sent.items() if name not in ("Host", "Accept")}


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("curl https://a.example/secret --data-raw 'x=secret'", "does not fetch a stream"),
        ("curl https://a.example/secret -X OPTIONS", "does not fetch a stream"),
        ("curl https://a.example/secret -o/secret", "option -o cannot"),
        ("curl https://a.example/secret; touch {marker}", "one address"),
        ("curl https://a.example/secret $(touch {marker})", "one address"),
        ("curl 'https://a.example/secret' -H 'Cookie: secret", "never closed"),
        ("curl file:///secret", "an address starts with"),
        (r"curl https://a.example/ -H $'A: secret\r\nHost: b'", "on one line"),
    ],
)
def test_a_command_that_is_no_plain_request_is_refused_and_not_run(command, cause, tmp_path):
    [found] = parse(command.format(marker=tmp_path / "marker"))
    assert cause in found.address
    assert "secret" not in found.address
    assert not list(tmp_path.iterdir())


def test_a_request_in_powershells_form_is_refused_with_the_way_forward():
    with pytest.raises(ValueError, match="Copy as cURL"):
        parse('$session = New-Object X\nInvoke-WebRequest -UseBasicParsing -Uri "https://a.example/1.m3u8"')
