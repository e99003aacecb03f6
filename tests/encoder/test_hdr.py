"""HLG and PQ keep their depth and their signalling, and their mark is read from HDR and SDR copies."""

import m3u8
import pytest

from simulator.video import ffmpeg
from simulator.video.copies import Treatment
from simulator.video.recording import Recording, pirated
from tests.support.broadcast import HDR, hdr_feed, light_levels, probed
from tests.support.encoding import encode, shown
from tests.support.video import assert_read, joined, real_footage

pytestmark = pytest.mark.slow
TRANSFERS = {"HLG": "arib-std-b67", "PQ": "smpte2084"}
TONE_MAPPED = "zscale=t=linear:npl=100,format=gbrpf32le,zscale=p=bt709,tonemap=hable,zscale=t=bt709:m=bt709:r=tv"


@pytest.mark.parametrize(("kind", "code"), [("HLG", 18), ("PQ", 16)])
def test_hdr_goes_out_as_10_bit_hevc_that_says_what_it_is(kind, code, tmp_path):
    said = encode(source := hdr_feed(tmp_path, TRANSFERS[kind]), tmp_path, "--ladder", "108p:2000k").stderr
    assert f"{kind} in 10 bits" in said and "warning" not in said, said
    [track] = probed(out := joined(tmp_path / "b"), "-show_streams")["streams"]
    found = [track[each] for each in ("profile", "color_transfer", "color_primaries", "color_space")]
    assert found == ["Main 10", TRANSFERS[kind], "bt2020", "bt2020nc"]
    assert light_levels(out) == light_levels(source) and len(light_levels(out)) == (2 if kind == "PQ" else 0)
    assert abs(shown(out) - shown(source)).mean() < 2
    served = Recording(tmp_path).published(1).origin / "match"
    [listed] = m3u8.load(str(served / "master.m3u8")).playlists
    assert (listed.stream_info.video_range, listed.stream_info.codecs[:7]) == (kind, "hvc1.2.")
    assert f'TransferCharacteristics" value="{code}"' in (served / "manifest.mpd").read_text()


@pytest.mark.parametrize("kind", TRANSFERS)
def test_an_hdr_copy_is_read_and_so_is_one_converted_to_sdr(kind, tmp_path):
    to_hdr = f"zscale=tin=bt709:pin=bt709:min=bt709:t={TRANSFERS[kind]}:p=bt2020:m=bt2020nc:npl=203,format=yuv420p10le"
    options = "-vf", to_hdr, *HDR, "-color_trc", TRANSFERS[kind], "-c:v", "ffv1"
    ffmpeg.run("-i", real_footage(tmp_path / "sdr.mkv", most_seconds=4), *options, tmp_path / "in.mkv")
    assert encode(tmp_path / "in.mkv", tmp_path, "--encoder-option", "preset=ultrafast").returncode == 0
    recording = Recording(tmp_path).published(1)
    served = recording.as_served(symbols := recording.random_symbols(0), tmp_path / "served.mp4")
    assert_read(recording.read(served), symbols)
    for filters in ("null", TONE_MAPPED):
        assert_read(recording.read(pirated([served], Treatment(filters), tmp_path / "copy.mp4")), symbols)
