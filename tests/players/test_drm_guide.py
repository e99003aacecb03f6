"""docs/stream/drm.md, run as it is written: from a feed to encrypted playback in a browser, and a caught pirate."""

import asyncio
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from simulator.rig.edge import require_nginx
from simulator.rig.process import HOST, free_port, program, replaced, wait_for
from simulator.video import ffmpeg
from tests.support.browser import chromium
from tests.support.live import eventually
from tests.support.packagers import NODE_MODULES, shaka
from tests.support.video import real_footage
from tracer_service.media import common_encryption

GUIDE = Path(__file__).parents[2] / "docs/stream/drm.md"
# The guide waits for sixty segments, which is enough for nearly any code. The test's seeded one needs fewer.
SEGMENTS = 30
DECODED = "document.querySelector('video').getVideoPlaybackQuality().totalVideoFrames"


@contextmanager
def terminal(folder, variables):
    """Yields a call that runs commands in one shell."""
    log, done = folder / "terminal.log", folder / "done"
    with (
        log.open("w") as output,
        subprocess.Popen(
            ["bash", "-euo", "pipefail"],
            cwd=folder,
            env=variables,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
        ) as shell,
    ):

        def run(commands):
            done.unlink(missing_ok=True)
            (folder / "step").write_text(commands)
            shell.stdin.write(b". ./step < /dev/null; touch done\n")
            shell.stdin.flush()
            wait_for(lambda: done.exists() or shell.poll() is not None, commands, 120)
            assert done.exists()

        try:
            yield run
        except BaseException as failure:
            failure.add_note(log.read_text()[-1500:])
            raise
        finally:
            os.killpg(shell.pid, signal.SIGKILL)


@pytest.mark.slow
async def test_the_guide_plays_under_rotating_keys_and_catches_its_pirate(live, tmp_path):
    require_nginx()
    program("curl")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/packager").symlink_to(shaka()[0])
    (tmp_path / "node_modules").symlink_to(NODE_MODULES)
    once = real_footage(tmp_path / "once.mkv")
    ffmpeg.run("-stream_loop", -1, "-i", once, "-t", 120, "-c:v", "copy", "-c:a", "mp2", tmp_path / "match.mp4")
    ports = {port: free_port() for port in ("5001", "5002", "8081", "8082")}
    guide = replaced(GUIDE.read_text(), ports | {"drm-trial": live.event})
    create, serve, play, copy, watch = re.findall(r"^```bash\n(.*?)^```", guide, re.MULTILINE | re.DOTALL)
    variables = live.variables("api") | {"XDG_STATE_HOME": str(tmp_path)}
    variables |= {
        f"TRACER_{name.upper()}": live.replica.settings[name]
        for name in ("edge_token", "token_mac_key", "token_pattern_key")
    }
    variables["PATH"] = os.pathsep.join([str(tmp_path / "bin"), str(Path(sys.executable).parent), variables["PATH"]])
    out = tmp_path / "origin" / live.event

    async def published(count):
        await asyncio.to_thread(wait_for, lambda: len([*out.glob("b/video-*")]) >= count, f"{count} segments")

    with terminal(tmp_path, variables) as run:
        run(create + serve + play)
        await published(10)
        async with chromium() as browser:
            tab = await browser.new_page()
            await tab.goto(f"http://{HOST}:{ports['8082']}")
            await published(SEGMENTS)
            await asyncio.to_thread(run, copy + watch + 'echo "$stream" > stream')
            playlist = f"{(tmp_path / 'stream').read_text().strip()}/video.m3u8"

            async def is_refused():
                return httpx.get(playlist).status_code == 403

            await eventually(is_refused)
            # More than two of the keys' periods, and some of that after the pirate was cut off.
            await tab.wait_for_function(f"{DECODED} > {max(await tab.evaluate(DECODED) + 50, 250)}")
            assert await tab.evaluate("Boolean(document.querySelector('video').mediaKeys)")
    assert (await live.status("mallory"), await live.status("alice")) == ("disconnected", "active")
    init = (out / "a/video.mp4").read_bytes()
    entries = [common_encryption.key_entry(init, each.read_bytes()) for each in out.glob("b/video-*")]
    assert len({common_encryption.key_id(each) for each in entries}) >= 4
    assert not re.findall(r".*(?:unmarked,|left out).*", (tmp_path / "terminal.log").read_text())
