"""Skipping frames must never change the pictures that the reader gets."""

import av
import numpy as np
import pytest

from simulator.video import ffmpeg
from tracer_service.media.frames import planes_of
from tracer_service.watcher import media
from tracer_service.watcher.skipping import SkippingDecoder

pytestmark = pytest.mark.slow
FRAMES, DENSE, SPARSE = 250, 0.2, 0.5


def encoded(match, tmp_path, options, filters="null"):
    out = tmp_path / "copy.ts"
    arguments = ["-an", "-vf", f"scale=320:180,{filters}", "-frames:v", FRAMES, "-c:v", "libx264", *options.split()]
    ffmpeg.run("-i", ffmpeg.local(match.source), *arguments, ffmpeg.local(out))
    return out


def pictures(path, interval_at):
    """Each picture's luma and type, by timestamp."""
    with av.open(path) as container:
        decoder = SkippingDecoder(media.video_of(container))
        packets = enumerate([*media.packets(container), None])
        frames = [frame for index, packet in packets for frame in decoder.decode(packet, interval_at(index))]
    return {frame.pts: (planes_of(frame).y, av.video.frame.PictureType(frame.pict_type).name) for frame in frames}


def assert_same(some, every):
    assert [at for at, (luma, _) in some.items() if not np.array_equal(luma, every[at][0])] == []


def test_b_frames_are_skipped_while_few_pictures_are_wanted(match, tmp_path):
    copy = encoded(match, tmp_path, "-preset veryfast")
    usual, sparse = pictures(copy, lambda _: DENSE), pictures(copy, lambda _: SPARSE)
    assert_same(sparse, usual)
    assert "B" in [kind for _, kind in list(usual.values())[-40:]]
    assert "B" not in [kind for _, kind in list(sparse.values())[-40:]]
    changing = pictures(copy, lambda index: SPARSE if index < FRAMES - 80 else DENSE)
    assert_same({at: changing[at] for at in list(usual)[-30:]}, usual)


@pytest.mark.parametrize(
    ("options", "filters"),
    [("-preset medium", "null"), ("-preset medium", "tpad=start=75:start_mode=add:color=black")],
    ids=["P-frames refer to B-frames", "the same after a frozen start"],
)
def test_b_frames_that_other_frames_need_are_decoded(match, tmp_path, options, filters):
    copy = encoded(match, tmp_path, options, filters)
    usual, sparse = pictures(copy, lambda _: DENSE), pictures(copy, lambda _: SPARSE)
    assert sparse.keys() == usual.keys()
    assert_same(sparse, usual)


def test_long_runs_of_b_frames_are_decoded(match, tmp_path):
    copy = encoded(match, tmp_path, "-preset veryfast -x264-params bframes=9:b-adapt=0:scenecut=0")
    usual, sparse = pictures(copy, lambda _: DENSE), pictures(copy, lambda _: SPARSE)
    assert sparse.keys() >= set(list(usual)[-10:])
