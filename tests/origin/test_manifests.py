"""Reading only the end of a manifest gives the same segments as reading all of it."""

from dataclasses import replace
from random import Random

import pytest

from tests.support.scripted import playlist
from tracer_service.media.manifests import hls


@pytest.mark.parametrize("seed", range(20))
def test_the_end_of_a_playlist(seed):
    random, entries = Random(seed), []
    for at in range(40):
        tags = [
            "#EXT-X-DISCONTINUITY",
            f'#EXT-X-MAP:URI="init{at}.mp4"',
            f'#EXT-X-KEY:METHOD=AES-128,URI="{at}.key"',
            "#EXT-X-KEY:METHOD=NONE",
            "#EXT-X-CUE-IN",
            f"#EXT-X-BYTERANGE:100{f'@{at}' * (seed % 2)}",
        ]
        lines = ["#EXTINF:1.0,", *(tag for tag in tags if random.random() < 0.1)]
        entries.append("\n".join([*random.sample(lines, len(lines)), "all.ts"]))
    text = playlist(7, entries, "#EXT-X-DISCONTINUITY-SEQUENCE:3 #EXT-X-START:TIME-OFFSET=0")
    text = text.replace("\n", random.choice(["\n", "\r\n"]))
    whole, end = hls.read(text), hls.read(text, random.randrange(1, 30))
    assert end == replace(whole, pieces=whole.pieces[end.skipped :], skipped=end.skipped)
    assert end.skipped or "BYTERANGE:100" in text
