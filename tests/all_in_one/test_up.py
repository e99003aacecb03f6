"""`tracer up`, tried as the README says."""

import asyncio
import subprocess
import sys

import cv2
import numpy as np
import psutil
import pytest
from playwright.async_api import expect

from simulator.rig.process import HOST, free_port, program
from simulator.video import ffmpeg
from tests.support.browser import chromium
from tests.support.live import run_tracer
from tests.support.tracer_up import all_gone, printed, up
from tests.support.video import real_footage, running

pytestmark = pytest.mark.slow


# A flat red patch shows whether the colours are right.
BROADCAST = (
    "scale=426:240,format=rgb24,drawbox=0:0:48:48:0xe01828:t=fill,scale=out_color_matrix=bt709,format=yuv420p,"
    "fps=50,tinterlace=interleave_top"
)


async def colour_on_screen(page):
    """The red patch in a screenshot. A page cannot read the pixels of a video from another origin."""
    video = page.locator("video")
    await video.evaluate("video => Object.assign(video.style, {width: '426px', height: '240px'})")
    return cv2.imdecode(np.frombuffer(await video.screenshot(), np.uint8), cv2.IMREAD_COLOR_RGB)[24, 24]


def contribution_encoder(folder, footage, address):
    """Send interlaced BT.709 over SRT, in real time."""
    tags = "-colorspace", "bt709", "-color_primaries", "bt709", "-color_trc", "bt709", "-flags", "+ilme+ildct"
    coding = "-c:v", "libx264", "-preset", "veryfast", "-crf", 18, "-g", 12, "-c:a", "aac"
    ffmpeg.run("-i", footage, "-vf", BROADCAST, *tags, *coding, folder / "feed.mkv")
    sending = "-re", "-stream_loop", 40, "-i", folder / "feed.mkv", "-c", "copy", "-f", "mpegts"
    return running([program("ffmpeg"), *sending, f"{address}?mode=listener"], folder, "feed")


@pytest.mark.timeout(420)
async def test_one_command_takes_a_broadcast_feed_to_a_caught_pirate_and_leaves_nothing_behind(tmp_path):
    source, feed = real_footage(tmp_path / "match.mkv", (426, 240)), f"srt://{HOST}:{free_port()}"
    options = "--allow-private", "--users", 100, "--segment-seconds", 0.5, "--epsilon", 1e-5
    with contribution_encoder(tmp_path, source, feed), up(tmp_path, feed, *options) as chain:
        stream = chain.until(lambda: printed(tmp_path, "up", "Their stream"), 120)
        parent = psutil.Process(chain.process.pid)
        [watcher] = [each for each in parent.children() if "watcher" in each.cmdline()]
        watcher.kill()
        chain.until_said("the watcher was killed by signal 9; starting it again")
        async with chromium() as browser:
            page = await browser.new_page()
            await page.goto(printed(tmp_path, "up", "Watch as test-viewer-1"))
            played = "() => document.querySelector('video').getVideoPlaybackQuality().totalVideoFrames > 25"
            async with asyncio.timeout(90):
                while not await page.evaluate(played):
                    await page.wait_for_timeout(200)
            assert np.abs(np.subtract(await colour_on_screen(page), (224, 24, 40))).max() <= 4
            with running([sys.executable, "-m", "simulator", "restream", stream], tmp_path, "pirate") as pirate:
                address = pirate.until(lambda: printed(tmp_path, "pirate", ""))
                assert run_tracer("sources", "add", "final", address, "--embedded", tmp_path / "data").returncode == 0
                pirate.until(lambda: "Cut off: the edge answers 403" in pirate.said, 180)
            await expect(page.locator("#state")).to_have_text("This viewer has been cut off.", timeout=30_000)
        chain.until_said("test-viewer-1 is cut off")
        assert "the input is interlaced" in chain.said and "no progress" not in chain.said
        processes = parent.children(recursive=True)
        chain.process.kill()
        assert all_gone(processes)
    with up(tmp_path, source, "--loop", *options) as chain:
        chain.until(lambda: printed(tmp_path, "up", "Watch as test-viewer-2"), 120)
        processes = psutil.Process(chain.process.pid).children(recursive=True)
        assert chain.interrupt() == 0
        assert all_gone(processes)


@pytest.mark.timeout(420)
def test_a_match_with_four_variants_is_traceable_and_its_pirate_is_cut_off(tmp_path):
    source, data = real_footage(tmp_path / "match.mkv", (426, 240)), tmp_path / "data"
    options = "--loop", "--allow-private", "--users", 100, "--segment-seconds", 0.5, "--epsilon", 1e-5, "--variants", 4
    options += "--archive-hours", 1
    with up(tmp_path, source, *options) as chain:
        stream = chain.until(lambda: printed(tmp_path, "up", "Their stream"), 120)
        with running([sys.executable, "-m", "simulator", "restream", stream], tmp_path, "pirate") as pirate:
            address = pirate.until(lambda: printed(tmp_path, "pirate", ""))
            assert run_tracer("sources", "add", "final", address, "--embedded", data).returncode == 0
            drilled = run_tracer("drill", "final", stream, "--embedded", data)
            assert drilled.returncode == 0, drilled.stdout + drilled.stderr
            pirate.until(lambda: "Cut off: the edge answers 403" in pirate.said, 180)
        checked = run_tracer("check-stream", "final", stream, "--embedded", data)
        assert checked.returncode == 0, checked.stderr
    for folder in (data / "origin/final", data / "origin/final/.archive/0"):
        assert sorted(each.name for each in folder.glob("?")) == list("abcd")


def test_an_input_that_is_no_video_ends_it_with_the_cause(tmp_path):
    (tmp_path / "notes.txt").write_bytes(b"\0" * 100)
    with up(tmp_path, tmp_path / "notes.txt") as chain:
        assert chain.process.wait(120) == 1
    assert "encoder: error: cannot read" in chain.said and "the encoder stopped" in chain.said


def test_a_missing_program_is_one_line(tmp_path):
    without = "import shutil; shutil.which = lambda *_, **__: None; from tracer_service.cli.main import main; main()"
    command = [sys.executable, "-c", without, "up", "final", "-", "--embedded", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("\n"), "apt-get install nginx" in result.stderr) == (1, 1, True)
