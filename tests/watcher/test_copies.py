"""`tracer watch` on what a stock ffmpeg makes of real footage. It is told nothing of time, geometry or numbers."""

import subprocess

import numpy as np
import pytest

from simulator.video import ffmpeg
from simulator.video.copies import TREATMENTS, Treatment
from simulator.video.recording import Recording, pirated
from tests.support.video import assert_read, symbols_of

BREAK = "testsrc2=size=640x360:duration=12,setsar=1[break]"
EDITS = {
    "a late start": ("trim=start=6.3,setpts=PTS-STARTPTS", range(6)),
    "a freeze, after which it goes on": ("loop=loop=100:size=1:start=130,setpts=N/25/TB", ()),
    "a freeze, after which it jumps": ("split[x][y];[x][y]freezeframes=first=130:last=220:replace=129", (5, 6, 7, 8)),
    "an inserted break": (
        f"setsar=1,split[x][y];[x]trim=end=6[one];[y]trim=start=6,setpts=PTS-STARTPTS[two];{BREAK};[one][break][two]concat=n=3",
        (),
    ),
    "a jump back": ("split[x][y];[x]trim=start=8,setpts=PTS-STARTPTS[one];[y]trim=end=8[two];[one][two]concat", ()),
    "a frame that appears": (
        "setsar=1,split[x][y];[x]trim=end=7[one];"
        "[y]trim=start=7,setpts=PTS-STARTPTS,scale=448:252,pad=640:360:20:90:blue,setsar=1[two];[one][two]concat",
        (),
    ),
}


def watched(match, pirate):
    return subprocess.run(match.recording.watch_command(pirate, "--once"), capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", TREATMENTS)
def test_a_pirates_copy_is_read_under_the_origins_numbers(match, name, tmp_path):
    detections = match.recording.read(pirated([match.served], TREATMENTS[name], tmp_path / "copy.mp4"))
    assert_read(detections, match.symbols)
    assert np.mean([each.confidence for each in detections]) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", EDITS)
def test_it_finds_the_picture_again_after(match, name, tmp_path):
    filters, not_shown = EDITS[name]
    copy = pirated([match.served], Treatment(filters), tmp_path / "copy.mkv")
    detections, first = match.recording.read(copy), min(match.symbols)
    shown = {number: symbol for number, symbol in match.symbols.items() if number - first not in not_shown}
    assert_read([each for each in detections if each.segment in shown], shown)
    assert not symbols_of(detections).keys() & {first + each for each in not_shown[1:-1]}
    if "break" in name:
        said = watched(match, copy).stderr
        assert "lost the picture" in said and said.count("Reading, from segment") == 2


@pytest.mark.slow
def test_a_change_of_rendition_is_followed(match, tmp_path):
    numbers = sorted(match.symbols)
    for at, part in enumerate((numbers[:6], numbers[6:])):
        served = match.recording.as_served({each: match.symbols[each] for each in part}, tmp_path / f"{at}.mp4", at)
        pirated([served], Treatment("scale=480:270"), tmp_path / f"{at}.ts")
    (tmp_path / "both.ts").write_bytes(b"".join((tmp_path / f"{at}.ts").read_bytes() for at in (0, 1)))
    assert_read(match.recording.read(tmp_path / "both.ts"), match.symbols)


@pytest.mark.slow
def test_only_the_mark_tells_a_replay_from_the_moment_that_it_repeats(match, tmp_path):
    ffmpeg.run("-t", 3, "-i", match.source, *ffmpeg.NEARLY_LOSSLESS, "-an", tmp_path / "scene.mkv")
    ffmpeg.run("-stream_loop", 11, "-i", tmp_path / "scene.mkv", "-c", "copy", tmp_path / "replays.mkv")
    recording = Recording.encoded(tmp_path / "replays.mkv", tmp_path, 1).published(1)
    late = {number: symbol for number, symbol in recording.random_symbols(1).items() if number >= 29}
    served = recording.as_served(late, tmp_path / "served.mp4")
    assert_read(recording.read(pirated([served], Treatment("scale=480:270"), tmp_path / "copy.ts")), late)


@pytest.mark.slow
def test_averaged_copies_give_the_share_of_b(match, tmp_path):
    accounts = [match.recording.random_symbols(seed) for seed in (1, 2, 3)]
    copies = [match.recording.as_served(each, tmp_path / f"{at}.mp4") for at, each in enumerate(accounts)]
    detections = match.recording.read(pirated(copies, Treatment("null", "800k"), tmp_path / "copy.ts"))
    shares = {number: np.mean([each[number] for each in accounts]) for number in accounts[0]}
    assert_read(detections, {number: round(share) for number, share in shares.items()})
    read = [each for each in detections if each.symbol is not None]
    assert np.corrcoef([each.mix for each in read], [shares[each.segment] for each in read])[0, 1] > 0.9


@pytest.mark.slow
def test_another_programme_gives_no_symbols_and_says_so(match, tmp_path):
    ffmpeg.run("-f", "lavfi", "-i", "testsrc2=size=320x180:duration=8", "-preset", "ultrafast", tmp_path / "other.ts")
    result = watched(match, tmp_path / "other.ts")
    assert (result.returncode, result.stdout) == (1, "")
    assert "never found in the pirate's stream: it shows another programme" in result.stderr


@pytest.mark.slow
def test_a_leak_from_before_the_mark_gives_no_symbols_and_says_so(match, tmp_path):
    result = watched(match, pirated([match.source], TREATMENTS["360p at 500 kbit/s"], tmp_path / "leak.ts"))
    assert (result.returncode, result.stdout) == (1, "")
    assert "looks like our programme, but no mark can be read" in result.stderr


@pytest.mark.parametrize("container", ["ts", "flv"])
def test_a_relay_is_read_exactly(match, container, tmp_path):
    small = match.recording.as_served(match.symbols, tmp_path / "small.mp4", rendition=1)
    ffmpeg.run("-i", small, "-c", "copy", tmp_path / f"relay.{container}")
    detections = match.recording.read(tmp_path / f"relay.{container}")
    assert_read(detections, match.symbols, missing=0)
    assert {(each.confidence, each.mix == each.symbol) for each in detections} == {(1, True)}
