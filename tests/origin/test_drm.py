"""Encrypted variants are marked only if what they show in the clear does not say which is A and which is B."""

import shutil
import subprocess

import pytest

from tests.support.packagers import SECONDS, ffmpeg, shaka
from tests.support.scripted import Origin, Packager

SEGMENTS = 6
KEY = f"--enable_raw_key_encryption --clear_lead 0 --keys key_id={'1' * 32}:key={'2' * 32}"
CENC, CBCS = f"{KEY} --protection_scheme cenc", f"{KEY} --protection_scheme cbcs"
SHORT_IV, LONG_IV, ROTATION = f"--iv {'3' * 16}", f"--iv {'3' * 32}", "--crypto_period_duration 1"


@pytest.fixture(scope="module")
def clear(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clear")
    for variant, quality in (("a", 2), ("b", 40)):
        command = ffmpeg(variant, f"-map [low] ENCODE -crf {quality} -x264-params stitchable=1 {variant}.mp4", SEGMENTS)
        subprocess.run(command, cwd=folder, check=True)
    return folder


@pytest.fixture
def encrypt(clear, tmp_path):
    def encrypt(
        a, b=None, files="init_segment=init.mp4,segment_template=$Number$.m4s", listing="--mpd_output live.mpd"
    ):
        for variant, options in (("a", a), ("b", a if b is None else b)):
            shutil.rmtree(tmp_path / variant, ignore_errors=True)
            (tmp_path / variant).mkdir()
            arguments = f"{options} --generate_static_live_mpd {listing}".split()
            stream = f"in={clear / variant}.mp4,stream=video,{files}"
            subprocess.run(shaka(stream, *arguments), cwd=tmp_path / variant, check=True)

    return encrypt


def follow(folder, **options):
    origin = Origin(Packager(folder), folder / "out", seconds=SECONDS, **options)
    origin.wait(6)
    return origin


@pytest.mark.parametrize(
    "options",
    [f"{CENC} {SHORT_IV}", f"{CBCS} {LONG_IV}", f"{CENC} {SHORT_IV} {ROTATION}", f"{CBCS} {LONG_IV} {ROTATION}"],
)
def test_variants_with_the_same_keys_and_ivs_are_marked(encrypt, tmp_path, options):
    encrypt(options)
    origin = follow(tmp_path)
    assert (origin.follower.outcomes["marked"], origin.warnings) == (SEGMENTS, [])


DIFFERENCES = {
    "random cenc": (CENC, CENC, "IVs"),
    "random cens": (f"{KEY} --protection_scheme cens", None, "IVs"),
    "random cbc1": (f"{KEY} --protection_scheme cbc1", None, "IVs"),
    "random cbcs": (CBCS, CBCS, "IVs"),
    "rotated": (f"{CBCS} {ROTATION} {LONG_IV}", f"{CBCS} {ROTATION} --iv {'4' * 32}", "IVs"),
    "key id": (f"{CENC} {SHORT_IV}", f"{CENC.replace('1' * 32, '5' * 32)} {SHORT_IV}", "key ids"),
    "rotated key id": (
        f"{CENC} {SHORT_IV} {ROTATION}",
        f"{CENC.replace('1' * 32, '5' * 32)} {SHORT_IV} {ROTATION}",
        "key ids",
    ),
    "scheme": (f"{CENC} {SHORT_IV}", f"{CBCS} {LONG_IV}", "encryption schemes"),
    "one is clear": (f"{CENC} {SHORT_IV}", "", "encryption schemes"),
    "systems": (f"{CENC} {SHORT_IV} {ROTATION}", f"{CENC} {SHORT_IV} {ROTATION} --protection_systems Widevine", "pssh"),
}


@pytest.mark.parametrize("kind", DIFFERENCES)
def test_a_difference_in_the_clear_is_never_published_as_a_pair(encrypt, tmp_path, kind):
    a, b, cause = DIFFERENCES[kind]
    encrypt(a, b)
    with pytest.raises(ValueError, match=f"{cause}.* differ.*--iv"):
        follow(tmp_path)
    assert not (tmp_path / "out/b").exists()


@pytest.mark.parametrize("hidden_box", [b"senc", b"saio"])
def test_ivs_are_found_in_either_of_the_boxes_that_give_them(encrypt, tmp_path, hidden_box):
    def encrypt_and_hide(options):
        encrypt(options)
        for file in tmp_path.glob("?/*.m4s"):
            file.write_bytes(file.read_bytes().replace(hidden_box, b"free", 1))

    encrypt_and_hide(CENC)
    with pytest.raises(ValueError, match="IVs differ"):
        follow(tmp_path)
    encrypt_and_hide(f"{CENC} {SHORT_IV}")
    assert follow(tmp_path).follower.outcomes["marked"] == SEGMENTS


def test_sample_aes_in_a_transport_stream_needs_the_same_iv(encrypt, tmp_path):
    hls = {"files": "segment_template=$Number$.ts", "listing": "--hls_master_playlist_output master.m3u8"}
    encrypt(CBCS, **hls)
    with pytest.raises(ValueError, match=r"EXT-X-KEY.*--iv"):
        follow(tmp_path)
    encrypt(f"{CBCS} {LONG_IV}", **hls)
    assert follow(tmp_path).follower.outcomes["marked"] == SEGMENTS


def test_a_16_byte_cenc_iv_drifts_apart_because_it_counts_each_variants_own_blocks(encrypt, tmp_path):
    encrypt(f"{CENC} {LONG_IV}")
    origin = follow(tmp_path)
    assert "IVs differ" in origin.warnings[0] and "8 bytes" in origin.warnings[0]
    assert not (tmp_path / f"out/b/{SEGMENTS}.m4s").exists()


def test_a_stream_that_is_on_air_goes_on_unmarked_and_says_how_to_mend_it(encrypt, tmp_path):
    encrypt(CENC.replace("--clear_lead 0", "--clear_lead 1"))
    origin = follow(tmp_path)
    assert origin.follower.outcomes == {"marked": 2, "unmarked": SEGMENTS - 2, "dropped": 0}
    assert (origin.out / f"a/{SEGMENTS}.m4s").read_bytes() == (tmp_path / f"a/{SEGMENTS}.m4s").read_bytes()
    [warning] = origin.warnings
    assert "IVs differ" in warning and "--iv" in warning and "IVs differ" in origin.heads[-1].unmarked
