import pytest

from tracer_service.system.pirate_addresses import PirateAddress
from tracer_service.system.quoting import quoted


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
