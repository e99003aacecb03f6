"""Uploaded recordings and drills, with a real watcher, edge and CDN."""

import asyncio
import json
import shutil

import httpx
import pytest
from playwright.async_api import expect

from simulator.rig.edge import Cdn, Edge
from simulator.video import ffmpeg
from simulator.video.copies import TREATMENTS
from simulator.video.recording import Recording, pirated
from tests.service.web.browsing import PHONE, picture, sign_in, watched_page  # noqa: F401
from tests.support.live import eventually
from tests.support.video import real_footage
from tests.watcher.test_watcher import publish, watcher

pytestmark = pytest.mark.slow

SEGMENTS, SECONDS = 100, 0.5
SETTINGS = {"segment_seconds": SECONDS, "epsilon": 0.01, "max_feeds": 4}


@pytest.fixture(scope="module")
def programme(tmp_path_factory):
    folder = tmp_path_factory.mktemp("programme")
    once, source = real_footage(folder / "once.mkv", (426, 240)), folder / "source.mkv"
    ffmpeg.run("-stream_loop", -1, "-i", once, "-t", SEGMENTS * SECONDS, "-c", "copy", source)
    return Recording.encoded(source, folder, SECONDS, "240p").published(SECONDS)


async def clip(live, programme, segments, out):
    symbols = dict(
        zip(segments, await live.api.pattern(live.event, "mallory", segments[0], len(segments)), strict=True)
    )
    return pirated([programme.as_served(symbols, out.with_suffix(".served"))], TREATMENTS["360p at 500 kbit/s"], out)


async def test_short_clips_add_up_to_a_catch_after_the_match(page, live, programme, tmp_path):
    await live.create(**SETTINGS)
    publish(live, programme.folder, origin := tmp_path / "origin")
    count = len(programme.listed())
    late = await clip(live, programme, range(count - 8, count), tmp_path / "late.mp4")
    early = await clip(live, programme, range(count - 12), tmp_path / "early.mp4")
    (tmp_path / "noise.mp4").write_bytes(bytes(range(256)) * 100)
    with watcher(live, origin, "watcher"):
        short = live.cli("sources", "upload", live.event, late, "--feed", "tv")
        assert (short.returncode, "s more" in short.stderr) == (1, True), short.stderr
        regrouped = live.cli("sources", "upload", live.event, late, "--feed", "other")
        assert (regrouped.returncode, "already been added to feed tv" in regrouped.stderr) == (1, True)
        noise = live.cli("sources", "upload", live.event, tmp_path / "noise.mp4")
        assert (noise.returncode, "cannot be read" in noise.stderr) == (1, True), noise.stderr
        assert await live.status("mallory") == "active"

        await sign_in(page, live, place="&view=sources")
        await expect(page.locator("#recordings")).to_contain_text("Too short")
        await page.get_by_role("button", name="Add a recording").click()
        await expect(page.locator("#decision")).to_contain_text("512 MiB")
        await page.locator("#decision input[type=file]").set_input_files(early)
        await page.locator("#decision input[name=feed]").fill("tv")
        await picture(page, "upload")
        await page.get_by_role("button", name="Upload", exact=True).click()
        await expect(page.locator("#recordings li", has_text="early.mp4")).to_contain_text("Traced", timeout=60_000)
        await picture(page, "recordings")
        await page.set_viewport_size(PHONE)
        await picture(page, "recordings-phone")
    assert await live.status("mallory") == "disconnected"
    described = await live.api.event(live.event)
    assert (described["feeds"], described["refusals"]) == (["tv"], [])


async def facts(live):
    """Everything that counts or lists an event's users and feeds."""
    event, overview = await live.api.event(live.event), await live.api.overview(live.event)
    listed = [await live.api.standings(live.event), await live.api.accusations(live.event)]
    counts = {name: event[name] for name in ("enrolled", "disconnected", "feeds", "users", "refusals")}
    return counts, listed, await live.api.roster(live.event), overview["needs"]


async def test_a_drill_passes_through_a_cdn_and_leaves_no_trace_among_users(page, live, programme, tmp_path):
    await live.create(**SETTINGS | {"max_feeds": 1})
    publish(live, programme.folder, origin := tmp_path / "origin")
    cdn, token = Cdn(tmp_path / "varnish"), (await live.api.token(live.event, "alice", kind="session"))["token"]
    with (
        Edge(tmp_path / "edge", origin, live.replica, "--cdn", cdn.url) as edge,
        cdn.pulling_from(edge),
        watcher(live, origin, "watcher"),
    ):
        before = await facts(live)
        async with live.hearing("#") as heard:
            result = await asyncio.to_thread(live.cli, "drill", live.event, edge.url, "--kind", "session")
            assert result.returncode == 0, result.stdout + result.stderr
            assert [line.split()[0] for line in result.stdout.splitlines()] == ["passed"] * 8
            while not (notices := [each for each in await heard(0) if isinstance(each, dict) and "user" in each]):
                await heard(len(await heard(0)) + 1)
        assert [(each["type"], each["test"], each["cause"]) for each in notices] == [("disconnect", True, "evidence")]
        assert cdn.body_bytes()[1] > 100_000

        await sign_in(page, live, place="&view=stream")
        await page.get_by_role("button", name="Run a drill").click()
        await expect(page.locator("#drill")).to_contain_text("Running")
        await expect(page.locator("#drill")).to_contain_text("Passed", timeout=90_000)
        await picture(page, "drill")
        await page.set_viewport_size(PHONE)
        await picture(page, "drill-phone")

        # The edge has cached what the test accounts' tokens told it, and a subscriber's variants are still right.
        link = f"{edge.url}/{token}/{live.event}/master.m3u8"
        read = live.cli("watch", live.event, "tv", link, "--origin", origin, "--dry-run")
    symbols = [json.loads(line)["symbol"] for line in read.stdout.splitlines()]
    assert symbols == await live.api.pattern(live.event, "alice", 0, len(programme.listed()))
    assert await facts(live) == before
    for path in ("/report", "/report?format=html", "/cases", "/overview"):
        assert "test-account" not in (await live.http.get(live.path(path))).text
    assert f'tracer_drill_passed{{event="{live.event}"}} 1.0' in (await live.http.get("/metrics")).text


async def test_a_drill_names_the_link_that_failed_and_raises_an_alert(live, programme, tmp_path):
    await live.create(**SETTINGS | {"epsilon": 1e-6})
    publish(live, programme.folder, origin := tmp_path / "origin")
    # A match that is over raises no alert.
    await live.move_head(SEGMENTS + 1)
    # This edge gives everybody the other variant.
    swapped = shutil.copytree(origin, tmp_path / "swapped") / live.event
    for b in (swapped / "b").rglob("*.m4s"):
        a = swapped / "a" / b.relative_to(swapped / "b")
        a.rename(tmp_path / "a"), b.rename(a), (tmp_path / "a").rename(b)
    with Edge(tmp_path / "edge", swapped.parent, live.replica) as edge, watcher(live, origin, "watcher"):
        result = await asyncio.to_thread(live.cli, "drill", live.event, edge.url)
        assert result.returncode == 1
        assert "failed at the link 'trace': only 0 of" in result.stderr, result.stderr

        async def is_raised():
            return [each for each in (await live.api.overview(live.event))["needs"] if each["kind"] == "drill-failed"]

        assert "wrong order" in (await eventually(is_raised))[0]["advice"]
        async with httpx.AsyncClient() as nobody:
            assert (await nobody.post(f"{live.replica.url}{live.path('/drills')}")).status_code == 401
    assert f'tracer_drill_passed{{event="{live.event}"}} 0.0' in (await live.http.get("/metrics")).text
