"""The file that `--keys` names."""

from base64 import b64encode
from uuid import UUID

import pytest

from tracer_service.errors import UserError
from tracer_service.watcher.content_keys import ContentKeys, MissingKey

ID, KEY = bytes(range(16)), bytes(range(160, 176))
CPIX = f"""<?xml version="1.0" encoding="UTF-8"?>
<CPIX xmlns="urn:dashif:org:cpix" xmlns:pskc="urn:ietf:params:xml:ns:keyprov:pskc"><ContentKeyList>
<ContentKey kid="{UUID(bytes=ID)}"><Data><pskc:Secret><pskc:PlainValue>
{b64encode(KEY).decode()}
</pskc:PlainValue></pskc:Secret></Data></ContentKey></ContentKeyList></CPIX>"""
LINE = f"{ID.hex()}:{KEY.hex()}"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [LINE, f"# HD\r\n\r\n{UUID(bytes=ID)} : 0x{KEY.hex().upper()}\r\n", CPIX])
def test_keys_are_read_however_they_were_saved(text, encoding, tmp_path):
    (tmp_path / "keys").write_text(text, encoding)
    assert ContentKeys(file=tmp_path / "keys").with_id(ID) == KEY


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{LINE}\n{KEY.hex()}", "line 2 is not KID:KEY"),
        (CPIX.replace("PlainValue", "EncryptedValue"), "export the keys unencrypted"),
        (CPIX[:-3], "not valid XML"),
        ("<html/>", "no ContentKey"),
    ],
)
def test_a_bad_file_is_refused_without_showing_a_key(text, cause, tmp_path):
    (tmp_path / "keys").write_text(text)
    with pytest.raises(UserError, match=cause) as raised:
        ContentKeys(file=tmp_path / "keys")
    assert KEY.hex() not in str(raised.value)


def test_a_changed_file_adds_keys_and_a_broken_one_loses_none(tmp_path):
    (file := tmp_path / "keys").write_text("")
    keys = ContentKeys(file=file)
    with pytest.raises(MissingKey, match=ID.hex()):
        keys.with_id(ID)
    for text in (LINE, LINE[:40], f"{KEY.hex()}:{ID.hex()}\n"):
        file.write_text(text)
        assert keys.with_id(ID) == KEY
    assert keys.with_id(KEY) == ID
