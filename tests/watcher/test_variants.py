"""Reading real footage that has more than two variants."""

import shutil

import numpy as np
import pytest

from simulator.video.copies import TREATMENTS
from simulator.video.recording import Recording, pirated
from tests.support.video import assert_read, real_footage

pytestmark = pytest.mark.slow
COPY = TREATMENTS["240p at 200 kbit/s"]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp("variants")
    source = real_footage(folder / "source.mkv", most_seconds=6)
    return Recording.encoded(source, folder, 1, "360p", variants=5).published(1)


@pytest.mark.parametrize("is_relay", [False, True])
def test_each_variant_is_read(recording, tmp_path, is_relay):
    symbols = {each.number: each.number % 5 for each in recording.listed()}
    served = recording.as_served(symbols, tmp_path / "served.mp4")
    detections = recording.read(served if is_relay else pirated([served], COPY, tmp_path / "copy.ts"))
    assert_read(detections, symbols)
    assert np.mean([each.confidence for each in detections]) > 0.95
    assert all(np.argmax(each.shares) == each.symbol for each in detections)


def test_an_average_shows_only_the_variants_that_the_pirates_hold(recording, tmp_path):
    held = [{each.number: (each.number + step) % 5 for each in recording.listed()} for step in (0, 2)]
    copies = [recording.as_served(symbols, tmp_path / f"{at}.mp4") for at, symbols in enumerate(held)]
    detections = recording.read(pirated(copies, TREATMENTS["360p at 500 kbit/s"], tmp_path / "copy.ts"))
    right = [set(np.argsort(each.shares)[-2:]) == {one[each.segment] for one in held} for each in detections]
    assert sum(right) >= len(recording.listed()) - 1


@pytest.mark.parametrize("is_relay", [False, True])
def test_a_stand_in_is_read_with_the_doubt_that_it_leaves(recording, tmp_path, is_relay):
    shutil.copytree(recording.folder, tmp_path / "lost", ignore=shutil.ignore_patterns("origin"))
    for file in (tmp_path / "lost/d").iterdir():
        file.unlink()
    lost = Recording(tmp_path / "lost").published(1)
    symbols = {each.number: 3 if each.number % 2 else 1 for each in lost.listed()}
    served = lost.as_served(symbols, tmp_path / "served.mp4")
    detections = lost.read(served if is_relay else pirated([served], COPY, tmp_path / "copy.ts"))
    assert_read(detections, {number: symbol % 3 for number, symbol in symbols.items()})
    assert {round(each.confidence, 2) for each in detections if each.symbol == 0} == {0.8}
