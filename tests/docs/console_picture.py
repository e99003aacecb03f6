"""Makes the README's picture, from a live match with a real pirate: python -m tests.docs.console_picture"""

import asyncio
import sys
import tempfile
from pathlib import Path

from playwright.async_api import expect

from simulator.rig.process import HOST, free_port
from simulator.video import ffmpeg, footage
from tests.support.browser import chromium
from tests.support.live import run_tracer
from tests.support.tracer_up import printed, up
from tests.support.video import running

PICTURE = Path(__file__).parents[2] / "docs/images/console.png"
PIRATE = "crop=iw*0.9:ih*0.9,scale=640:360,hflip,eq=saturation=1.4,drawbox=0:320:640:40:red@0.8:t=fill"


async def main(folder):
    # In observe mode the pirate stays on air, so that both pictures are live.
    options = "--loop", "--ladder", "360p", "--allow-private", "--segment-seconds", 0.5, "--mode", "observe"
    with up(folder, footage.clip("bigbuckbunny.mp4"), *options) as chain:
        stream = chain.until(lambda: printed(folder, "up", "Their stream"), 120)
        copying = "-i", stream, "-an", "-vf", PIRATE, "-preset", "veryfast", "-g", 25, "-hls_time", 1
        port = free_port()
        serving = sys.executable, "-m", "http.server", "--bind", HOST, "--directory", folder, port
        with ffmpeg.running(*copying, folder / "tv.m3u8"), running(serving, folder, "server") as server:
            server.until((folder / "tv.m3u8").exists)
            source = f"http://{HOST}:{port}/tv.m3u8", "--feed", "pirate-tv"
            run_tracer("sources", "add", "final", *source, "--embedded", folder / "data")
            token = (folder / "data/api_token").read_text().strip()
            async with chromium() as browser:
                page = await browser.new_page(viewport={"width": 1200, "height": 480})
                await page.goto(f"{printed(folder, 'up', 'The console')}&view=sources&token={token}")
                await expect(page.locator("#sources")).to_contain_text("Traced to", timeout=180_000)
                await page.screenshot(path=PICTURE)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        asyncio.run(main(Path(name)))
