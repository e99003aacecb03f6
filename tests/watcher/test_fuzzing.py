"""Damaged streams, manifests and lists are read or refused. None is a fault, takes long, or needs much memory."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.pirate_servers import PirateServer, decoder_messages
from tests.watcher import fuzzing


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    fuzzing.make_samples(folder := tmp_path_factory.mktemp("samples"))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("kind", fuzzing.SAMPLES)
def test_damage_to(kind, samples):
    command = [sys.executable, "-m", "tests.watcher.fuzzing", samples, kind, "0", "120"]
    variables, root = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, Path(__file__).parents[2]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=root, env=variables)
    assert (result.returncode, result.stdout) == (0, ""), result.stderr[-1000:]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("#EXTINF:1,\n//[/1.ts", "an address is malformed"),
        ("#EXTINF:1,\n1%00.ts", "an address is malformed"),
        (f"#EXTINF:1,\n{'n' * 300}.ts", "File name too long"),
        ("#EXT-X-STREAM-INF:BANDWIDTH=1\n//[/1.m3u8", "an address is malformed"),
    ],
    ids=["bracket", "null", "long name", "bracket in a master playlist"],
)
def test_an_odd_address_in_a_playlist_is_a_refusal(lines, cause, tmp_path):
    (tmp_path / "tv.m3u8").write_text(f"#EXTM3U\n#EXT-X-VERSION:3\n{lines}\n")
    assert cause in repr(decoder_messages((tmp_path / "tv.m3u8").as_uri()))


@pytest.mark.parametrize("length", ["5, 5", "9" * 20])
def test_an_odd_content_length_is_no_fault(length, tmp_path):
    with PirateServer(tmp_path) as server:
        server.replies["/tv"] = lambda asked: (asked.begin(Content_Length=length), asked.wfile.write(b"Sorry"))
        assert not decoder_messages(f"{server.url}/tv")[-1].error.is_ours
