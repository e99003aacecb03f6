"""A token or a key is read from its file however that was saved. PowerShell's `>`, for one, writes UTF-16."""

import pytest

from tracer_service.cli.options import _remote
from tracer_service.cli.stream.encode import _key
from tracer_service.service.runtime.replica.config import Config, reveal
from tracer_service.watcher.content_keys import ContentKeys

SECRET, KEY_ID = "0123456789abcdef" * 4, bytes(16)


@pytest.fixture(params=["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def saved(request, tmp_path):
    def save(text):
        (tmp_path / "secret").write_text(f"{text}\r\n", request.param)
        return tmp_path / "secret"

    return save


def test_a_commands_token(saved):
    assert _remote(token_file=saved(SECRET)).token == SECRET


def test_a_setting(saved, monkeypatch):
    monkeypatch.setenv("TRACER_API_TOKEN_FILE", str(saved(SECRET)))
    assert reveal(Config.load().api_token) == SECRET


def test_the_marks_key(saved):
    assert _key(saved(SECRET)) == bytes.fromhex(SECRET)


def test_drm_keys(saved):
    assert ContentKeys(file=saved(f"{KEY_ID.hex()}:{SECRET[:32]}")).with_id(KEY_ID) == bytes.fromhex(SECRET[:32])
