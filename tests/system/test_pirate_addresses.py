import pytest

from tracer_service.system.pirate_addresses import PirateAddress, parse_list
from tracer_service.system.quoting import quoted

CHANNELS = """\ufeff#EXTM3U url-tvg="http://guide.example/epg.xml"\r
#EXTINF:-1 tvg-name="Sport, HD" group-title="UK",Sport 1 HD\r
#EXTVLCOPT:http-referrer=https://page.example/\r
http://iptv.example:8080/live/bob/hunter2/17.ts\r
\r
#EXTINF:-1,Sport 2\r
https://cdn.example/2.m3u8|User-Agent=Kodi%2F20&Referer=https://k.example/\r
"""


def test_a_list_of_channels_gives_each_ones_name_address_and_headers():
    assert [(each.line, each.title, each.address.url, each.address.headers) for each in parse_list(CHANNELS)] == [
        (4, "Sport 1 HD", "http://iptv.example:8080/live/bob/hunter2/17.ts", {"Referer": "https://page.example/"}),
        (7, "Sport 2", "https://cdn.example/2.m3u8", {"User-Agent": "Kodi/20", "Referer": "https://k.example/"}),
    ]


def test_pasted_lines_may_be_quoted_or_share_a_line_and_a_bad_one_stops_no_other():
    found = parse_list(
        ' "https://a.example/1.m3u8" \nsee below\n<rtmp://b.example/x>\nhttp://c.example/, http://d.example/'
    )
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
        parse_list(text)


@pytest.mark.parametrize(
    ("url", "headers"),
    [
        ("file:///secret", {}),
        ("/secret", {}),
        ("http://a.example:secret/", {}),
        ("http://a.example/secret\nHost: b", {}),
        ("srt://a.example:9000?mode=listener&passphrase=secret", {}),
        ("http://a.example/", {"Cookie": "secret\r\nHost: b"}),
    ],
)
def test_a_bad_address_is_refused_without_being_quoted(url, headers):
    with pytest.raises(ValueError, match=r"address|header") as refusal:
        PirateAddress(url, headers)
    assert "secret" not in str(refusal.value)


def test_one_address_is_recognised_however_it_is_written():
    same = ["https://a.example/x%20y?b=1&c=2", "HTTPS://A.example:443/x y?c=2&b=1#player"]
    other = ["https://a.example/X%20y?b=1&c=2", "https://a.example/x%20y?b=2&c=2", "http://a.example/x%20y?b=1&c=2"]
    assert len({PirateAddress(each).canonical for each in same}) == 1
    assert len({PirateAddress(each).canonical for each in same + other}) == 4


def test_secrets_are_left_out_of_the_shown_address_and_of_messages():
    address = PirateAddress("http://bob:pass1@a.example:81/live/hunter2/1.ts?key=t0k%2Ben", {"Cookie": "id=c00kie"})
    assert address.without_secrets == "http://a.example:81/…"
    said = quoted("Server says: bad pass1, bad hunter2, bad t0k+en, bad c00kie", f"{address.url} id=c00kie")
    assert said == "Server says: bad … bad … bad … bad …"
