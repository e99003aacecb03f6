"""What `tracer encode` declares to players, and how it sets up each encoder."""

import av
import m3u8
import pytest

from simulator.video.recording import Recording
from tests.support.encoding import encode, made, pitches, shown
from tests.support.video import joined, real_footage
from tracer_service.encoder.packaging import VideoCodec

# A still picture saves up bits, which the encoder then spends at once on the noise.
BURST = "color=gray:s=320x180:d=8,noise=alls=90:allf=t:enable='between(t,4,5)'"


def bitrates(folder, uri):
    segments = m3u8.load(str(folder / uri)).segments
    sizes = [8 * (folder / each.uri).stat().st_size for each in segments]
    whole = [size / each.duration for size, each in zip(sizes, segments, strict=True) if each.duration > 0.4]
    return max(whole), sum(sizes) / sum(each.duration for each in segments)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0.5, 2])
@pytest.mark.parametrize("is_real", [True, False])
def test_the_master_playlist_declares_the_peak_and_what_apple_requires(seconds, is_real, tmp_path):
    if is_real:
        source = made(tmp_path, f"movie={real_footage(tmp_path / 'real.mkv', (320, 180), 4)}", sound="sine=d=8")
    else:
        source = made(tmp_path, BURST, "-c:v", "ffv1", sound="sine=d=8")
    Recording.encoded(source, tmp_path, seconds, "180p,108p")
    assert (tmp_path / "a/master.m3u8").read_text() == (tmp_path / "b/master.m3u8").read_text()
    for folder in (tmp_path / "a", tmp_path / "b"):
        master = m3u8.load(str(folder / "master.m3u8"))
        assert (master.is_independent_segments, master.media[0].language, len(master.playlists)) == (True, "und", 2)
        sound = bitrates(folder, master.media[0].uri)
        for each in master.playlists:
            peak, average = map(sum, zip(bitrates(folder, each.uri), sound, strict=True))
            assert peak <= each.stream_info.bandwidth < 1.6 * peak
            assert each.stream_info.average_bandwidth == pytest.approx(average, rel=0.1)
            assert each.stream_info.frame_rate == 25


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hevc", "h264"])
def test_an_encoder_named_by_its_codec_starts_each_segment_with_an_idr_picture(name, tmp_path):
    assert encode(made(tmp_path, "testsrc2=s=192x108:d=3", sound=None), tmp_path, "--encoder", name).returncode == 0
    assert VideoCodec(name).name == {"hevc": "libx265", "h264": "libx264"}[name]
    (tmp_path / "a/chunk-stream0-00001.m4s").unlink()
    with av.open(str(joined(tmp_path / "a"))) as video:
        assert sum(1 for _ in video.decode(video=0)) == 50


@pytest.mark.parametrize("name", ["libx264", "libx265", "h264_nvenc", "h264_qsv", "hevc_qsv", "h264_amf", "hevc_amf"])
def test_an_encoder_gets_a_pixel_format_and_options_that_it_has(name):
    if name not in av.codecs_available:
        pytest.skip(f"this build of PyAV lacks {name}")
    encoder, codec = VideoCodec(name), av.Codec(name, "w")
    offered = {each.name for each in av.CodecContext.create(codec).supported_options.private}
    assert encoder.pixel_format in [each.name for each in codec.video_formats]
    assert encoder.defaults.keys() <= offered
    assert [encoder.defaults[each] for each in offered & {"forced-idr", "forced_idr"}] == ["1"]


@pytest.mark.slow
def test_a_file_of_more_segments_than_ffmpeg_lists_at_a_time_plays_whole_in_both_formats(tmp_path):
    source = made(tmp_path, "testsrc2=s=192x108:d=30", sound="sine=d=30")
    assert encode(source, tmp_path, "--segment-seconds", 0.5).returncode == 0
    for manifest in ("master.m3u8", "manifest.mpd"):
        assert (len(shown(tmp_path / "b" / manifest)), pitches(tmp_path / "b" / manifest)) == (750, [440] * 30)
