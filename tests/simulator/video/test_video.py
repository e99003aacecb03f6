import json
import subprocess
import sys
from contextlib import closing
from itertools import islice

import pytest

from simulator.rig.process import program
from simulator.rig.replica import environment
from simulator.video import broadcast, ffmpeg

SIMULATOR = [sys.executable, "-m", "simulator"]


def test_averaged_frames_give_the_majority_and_a_tie_gives_doubt(tmp_path):
    with closing(broadcast.packaging(broadcast.Programme(None, 0.2, 70_000), tmp_path)) as packager:
        numbers = list(islice(packager, 8))
    segments = [(at, *((tmp_path / name / f"segment-{at}.ts").read_bytes() for name in "ab")) for at in numbers]

    def read(held):
        copies = [[variants[bit] for bit in bits] for (_, *variants), bits in zip(segments, held, strict=True)]
        inputs = []
        for account, stream in enumerate(zip(*copies, strict=True)):
            (tmp_path / f"{account}.ts").write_bytes(b"".join(stream))
            inputs += ["-i", tmp_path / f"{account}.ts"]
        average = f"mix=inputs={len(held[0])},scale=480:270"
        ffmpeg.run(*inputs, "-filter_complex", average, "-preset", "veryfast", tmp_path / "pirate.mkv")
        return list(ffmpeg.read_mark(tmp_path / "pirate.mkv"))

    held = [[number >> place & 1 for place in range(3)] for number in range(8)]
    assert [(each.segment, each.symbol) for each in read(held)] == [
        (70_000 + at, sum(bits) // 2) for at, bits in enumerate(held)
    ]
    assert [each.confidence < 0.8 for each in read([[0, 1], [1, 1]] * 4)] == [True, False] * 4


@pytest.mark.slow
async def test_any_video_file_is_broadcast_and_its_mark_published(live, tmp_path):
    film = tmp_path / "my: film.avi"
    with ffmpeg.running(
        "-f", "lavfi", "-i", "smptebars=size=320x240:rate=30:duration=1", ffmpeg.local(film)
    ) as encoder:
        encoder.finish()
    await live.create(segment_seconds=0.4)
    settings = environment(url=live.replica.url, api_token=live.replica.settings["api_token"], mqtt=live.broker)
    command = [*SIMULATOR, "broadcast", live.event, film, "--origin", tmp_path, "--segments"]
    for segments in ("3", "2"):
        subprocess.run([*command, segments], env=settings, check=True, timeout=120)
    copy = tmp_path / "copy.ts"
    copy.write_bytes(
        b"".join((tmp_path / live.event / "abbab"[at] / f"segment-{at}.ts").read_bytes() for at in range(5))
    )
    lines = subprocess.run([*SIMULATOR, "read-mark", copy], check=True, capture_output=True, text=True).stdout
    assert [json.loads(line)["symbol"] for line in lines.splitlines()] == [0, 1, 1, 0, 1]
    assert live.cli("detect", live.event, "tv", stdin=lines).returncode == 0
    assert (await live.traced(5))["scored"] == 5
    assert (await live.api.event(live.event))["head"] == 4
    unmarked = subprocess.run([*SIMULATOR, "read-mark", film], capture_output=True, text=True)
    assert (unmarked.returncode, "no readable reference mark" in unmarked.stderr) == (1, True)


@pytest.mark.slow
def test_a_missing_program_says_what_to_install(tmp_path):
    program("ffmpeg")
    result = subprocess.run([*SIMULATOR, "demo-video"], env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr == "error: ffmpeg is not installed; on Debian or Ubuntu, run: apt-get install ffmpeg\n"
