"""`tracer up`, tried as the README says."""

import asyncio
import re
import subprocess
import sys

import psutil
import pytest
from playwright.async_api import expect

from simulator.rig.edge import require_nginx
from simulator.rig.process import HOST, free_port, program, wait_for
from simulator.rig.replica import TRACER, environment
from tests.support.browser import chromium
from tests.support.live import run_tracer
from tests.support.video import real_footage, running

pytestmark = pytest.mark.slow


def up(folder, source, *options):
    require_nginx()
    ports = "--listen", f"{HOST}:{free_port()}", "--edge-listen", f"{HOST}:{free_port()}"
    command = [*TRACER, "up", "final", source, "--embedded", folder / "data", *ports, *options]
    return running(command, folder, "up", environment(mqtt_listen=f"{HOST}:{free_port()}"))


def printed(folder, name, label):
    found = re.search(rf"^{label}.*?(http\S+)\n", (folder / f"{name}.out").read_text(), re.MULTILINE)
    return found and found[1]


def all_gone(processes):
    def is_gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return wait_for(lambda: all(map(is_gone, processes)), "every part to end")


@pytest.mark.timeout(420)
async def test_one_command_runs_the_chain_restarts_its_parts_and_leaves_nothing_behind(tmp_path):
    program("ffmpeg")
    source = real_footage(tmp_path / "match.mkv", (426, 240))
    options = "--loop", "--allow-private", "--users", 100, "--segment-seconds", 0.5, "--epsilon", 1e-5
    with up(tmp_path, source, *options) as chain:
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
            with running([sys.executable, "-m", "simulator", "restream", stream], tmp_path, "pirate") as pirate:
                address = pirate.until(lambda: printed(tmp_path, "pirate", ""))
                assert run_tracer("sources", "add", "final", address, "--embedded", tmp_path / "data").returncode == 0
                pirate.until(lambda: "Cut off: the edge answers 403" in pirate.said, 180)
            await expect(page.locator("#state")).to_have_text("This viewer has been cut off.", timeout=30_000)
        chain.until_said("test-viewer-1 is cut off")
        processes = parent.children(recursive=True)
        chain.process.kill()
        assert all_gone(processes)
    with up(tmp_path, source, *options) as chain:
        chain.until(lambda: printed(tmp_path, "up", "Watch as test-viewer-2"), 120)
        processes = psutil.Process(chain.process.pid).children(recursive=True)
        assert chain.interrupt() == 0
        assert all_gone(processes)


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
