"""`tracer watcher`, with sources from the API and from the console."""

import subprocess
from contextlib import ExitStack

import pytest
from playwright.async_api import expect

from simulator.rig.deployment import deployment
from simulator.rig.process import program
from simulator.rig.replica import TRACER, environment
from simulator.video import ffmpeg
from simulator.video.recording import Recording
from tests.service.web.browsing import PHONE, open_tab, picture, sign_in, watched_page  # noqa: F401
from tests.support.live import Live, eventually
from tests.support.packagers import shaka
from tests.support.pirate_servers import MediaMtx, PirateServer
from tests.support.releases import THIRD, Release
from tests.support.video import real_footage, running

pytestmark = pytest.mark.slow

KEY_ID, KEY = bytes(range(16)).hex(), bytes(range(160, 176)).hex()


def publish(live, packager, out):
    result = live.cli("origin", live.event, packager / "a", packager / "b", "--out", out, "--once")
    assert result.returncode == 0, result.stderr


def watcher(live, origin, name, *options):
    variables = environment(
        url=live.replica.url, watcher_token=live.replica.settings["watcher_token"], mqtt=live.broker
    )
    return running([*TRACER, "watcher", "--origin", origin, *options], origin, name, variables)


async def sources_once(live, condition):
    async def check():
        found = {each["feed"]: each for each in await live.api.sources(live.event)}
        return condition(found) and found

    return await eventually(check, 90)


async def test_a_private_address_is_not_contacted_without_permission(live, match, tmp_path):
    await live.create(segment_seconds=1)
    publish(live, match.recording.folder, tmp_path)
    with PirateServer(tmp_path) as server, watcher(live, tmp_path, "watcher"):
        for scheme in ("http", "rtmp", "srt"):
            await live.api.add_source(live.event, server.url.replace("http", scheme), scheme)
        await sources_once(live, lambda found: all("--allow-private" in each["cause"] for each in found.values()))
        assert server.requests == []


def write_live_playlist(video, playlist):
    ffmpeg.run("-i", video, "-c", "copy", "-hls_list_size", 0, "-hls_flags", "omit_endlist", playlist)


async def test_a_page_is_read_and_its_takedown_notice_names_the_streams_server(live, match, tmp_path):
    await live.create(segment_seconds=1)
    publish(live, match.recording.folder, tmp_path)
    write_live_playlist(match.copy, tmp_path / "tv.m3u8")
    with (
        PirateServer(tmp_path) as site,
        PirateServer(tmp_path) as video,
        watcher(live, tmp_path, "w", "--allow-private"),
    ):
        site.replies["/watch"] = f"<html><script>player.load('{video.url}/tv.m3u8')</script></html>".encode()
        video.wanted_headers = {"Referer": f"{site.url}/watch"}
        await live.api.add_source(live.event, f"{site.url}/watch", "tv")
        await sources_once(live, lambda found: found["tv"]["state"] == "reading")
        notice = (await live.api.takedown(live.event, "tv"))["text"]
    server = video.url.removeprefix("http://")
    assert f"Address: {video.url}/tv.m3u8\nServer: {server}\nPage that plays it: {site.url}/watch\n" in notice


def under_drm(live, match, folder):
    """Publishes the match, encrypted with KEY."""
    for symbol, variant in enumerate("ab"):
        clear = match.recording.as_served(dict.fromkeys(match.symbols, symbol), folder / f"{variant}.mp4")
        files = f"init_segment={folder / variant}/init.mp4,segment_template={folder / variant}/$Number$.m4s"
        options = f"--enable_raw_key_encryption --keys key_id={KEY_ID}:key={KEY} --iv {KEY[:16]} --clear_lead 0"
        listing = "--generate_static_live_mpd", "--mpd_output", folder / variant / "live.mpd"
        subprocess.run(shaka(f"in={clear},stream=video,{files}", *options.split(), *listing), check=True)
    publish(live, folder, folder / "served")


async def test_a_missing_key_is_named_before_there_is_any_source(page, live, match, tmp_path):
    await live.create(segment_seconds=1)
    under_drm(live, match, tmp_path)
    await live.move_head(len(match.symbols) + 5)
    (keys := tmp_path / "keys").write_text(f"{KEY}:{KEY}\n")

    async def missing():
        return [each for each in (await live.api.overview(live.event))["needs"] if each["kind"] == "missing-key"]

    async def is_mended():
        return not await missing()

    with watcher(live, tmp_path / "served", "watcher", "--keys", keys):
        await sign_in(page, live, place="&view=stream")
        await expect(page.locator("#needs")).to_contain_text(f"key with id {KEY_ID}; add it to {keys}", timeout=60_000)
        await picture(page, "missing-key")
        assert await missing()
        keys.write_text(f"{KEY_ID}:{KEY}\n")
        await eventually(is_mended)


async def test_a_released_service_takes_the_check_ins_of_a_watcher_that_lacks_a_key(match, tmp_path):
    release = Release(THIRD, tmp_path / "release")
    with deployment(tmp_path, replicas=0) as servers, release.replica(tmp_path / "old", **servers.settings) as replica:
        async with Live.open(replica.until_ready(), servers.broker.url()) as live:
            await live.create(segment_seconds=1)
            under_drm(live, match, tmp_path)
            await live.api.add_source(live.event, "http://127.0.0.1:9/tv.m3u8", "tv")
            (keys := tmp_path / "keys").write_text("")
            with watcher(live, tmp_path / "served", "watcher", "--keys", keys) as one:
                one.until_said(f"warning: event {live.event}: the originals need the DRM key with id {KEY_ID}")
                keys.write_text(f"{KEY_ID}:{KEY}\n")
                await sources_once(live, lambda found: found["tv"]["watcher"])
                assert "no new sources are taken" not in one.said


async def test_bad_sources_hold_up_no_other_and_a_killed_watchers_sources_move(live, match, tmp_path):
    await live.create(segment_seconds=1)
    publish(live, match.recording.folder, tmp_path)
    ffmpeg.run("-f", "lavfi", "-i", "testsrc2=size=320x180:duration=8", tmp_path / "other.ts")
    with PirateServer(tmp_path) as server, ExitStack() as stack:
        server.replies = {
            "/good.ts": match.copy.read_bytes(),
            "/hunter2/echo": b"<p>wrong password: hunter2</p>",
            "/list.m3u": b"#EXTM3U\n#EXTINF:-1,Sport\n1.ts\n#EXTINF:-1,News\n2.ts\n",
        }
        for path in ("hunter2/echo", "list.m3u", "other.ts", "good.ts"):
            await live.api.add_source(live.event, f"{server.url}/{path}", path.rpartition("/")[2])
        first = stack.enter_context(watcher(live, tmp_path, "first", "--allow-private", "--most-sources", 4))
        causes = {"echo": "wrong password: …", "list.m3u": "list of 2 channels", "other.ts": "another programme"}
        found = await sources_once(live, lambda found: all(causes[each] in found[each]["cause"] for each in causes))
        assert [found[each]["state"] for each in causes] == ["refused", "refused", "not-our-programme"]
        await live.traced(14, "good.ts", 90)
        assert (await live.api.event(live.event))["feeds"] == ["good.ts"]
        await live.api.add_source(live.event, f"{server.url}/missing", "missing")
        await sources_once(live, lambda found: found["missing"]["state"] == "refused")
        assert "hunter2" not in first.said

        for feed in ("good.ts", "other.ts"):
            await live.api.remove_source(live.event, feed)
        second = stack.enter_context(watcher(live, tmp_path, "second", "--allow-private"))
        second.until_said("is waiting for sources")
        first.process.kill()
        name = second.said.split()[1]
        await sources_once(live, lambda found: [each["watcher"] for each in found.values()] == [name] * 3)
        assert second.interrupt() == 0
        await sources_once(live, lambda found: not any(each["watcher"] for each in found.values()))


async def test_dead_sources_take_no_place_but_others_do(live, match, tmp_path):
    await live.create(segment_seconds=1)
    publish(live, match.recording.folder, tmp_path)
    write_live_playlist(match.copy, tmp_path / "tv.m3u8")
    with (
        PirateServer(tmp_path) as server,
        watcher(live, tmp_path, "one", "--allow-private", "--most-sources", 2) as one,
    ):
        await live.api.add_sources(live.event, "\n".join(f"{server.url}/dead/{at}" for at in range(7)))
        for feed in ("first", "second", "third"):
            await live.api.add_source(live.event, f"{server.url}/tv.m3u8?{feed}", feed)
        found = await sources_once(live, lambda found: found["second"]["state"] == "reading")
        one.until_said("this watcher is full at 9 sources, and nobody reads 1 more")
    assert found["third"]["state"] == "unwatched"


async def test_the_delay_grows_while_a_pirates_playlist_stands_still(live, match, tmp_path):
    """Otherwise a restream that was cut off would seem to go on, as if with another account."""
    await live.create(segment_seconds=1)
    publish(live, match.recording.folder, tmp_path)
    write_live_playlist(match.copy, tmp_path / "tv.m3u8")
    with PirateServer(tmp_path) as server, watcher(live, tmp_path, "watcher", "--allow-private"):
        await live.api.add_source(live.event, f"{server.url}/tv.m3u8", "tv")
        await live.traced(12, seconds=90)
        await sources_once(live, lambda found: (found["tv"]["delay_seconds"] or 0) > 8)


@pytest.mark.timeout(300)
async def test_an_address_pasted_into_the_console_leads_to_a_catch(page, live, tmp_path):
    program("mediamtx")
    await live.create(users=5, max_feeds=2, segment_seconds=0.5)
    recording = Recording.encoded(real_footage(tmp_path / "source.mkv", (426, 240)), tmp_path, 0.5).published(0.5)
    publish(live, tmp_path, tmp_path / "served")
    pattern = dict(enumerate(await live.api.pattern(live.event, "mallory", 0, len(recording.listed()))))
    served = recording.as_served(pattern, tmp_path / "served.mp4")
    coding = "-vf", "scale=384:216", "-c:v", "libx264", "-preset", "veryfast", "-b:v", "500k", "-g", 25, "-bf", 0
    ffmpeg.run("-i", served, *coding, tmp_path / "copy.mp4")
    with MediaMtx(tmp_path / "mediamtx") as server, watcher(live, tmp_path / "served", "watcher", "--allow-private"):
        await sign_in(page, live)
        await open_tab(page, "Sources")
        await page.get_by_role("button", name="Add addresses").click()
        await page.locator("#decision textarea").fill(f"{server.urls['HLS']}\n<b>no address</b>")
        await page.get_by_role("button", name="Add", exact=True).click()
        await expect(page.locator("#decision .problem")).to_contain_text("Added 1 source. Line 2: an address starts")
        await page.get_by_role("button", name="Cancel").click()
        state = page.locator("#sources .state")
        await expect(state).to_contain_text("Refused", timeout=90_000)

        push = "-re", "-stream_loop", -1, "-i", tmp_path / "copy.mp4", "-c", "copy", "-f", "flv", server.urls["RTMP"]
        with running([program("ffmpeg"), *push], tmp_path, "pirate"):
            await expect(state).to_contain_text("the mark reads in", timeout=120_000)
            await expect(page.locator("#sources .outcome")).to_contain_text("mallory disconnected", timeout=120_000)
            await expect(page.locator("#sources img")).to_have_count(2)
            assert await page.locator("#sources img").first.evaluate("image => image.decode().then(() => true)")
            await picture(page, "sources")
        assert [each["user"] for each in await live.api.accusations(live.event)] == ["mallory"]
        await expect(state).not_to_contain_text("Reading", timeout=90_000)
        await page.set_viewport_size(PHONE)
        await picture(page, "sources-phone")
        await page.get_by_role("button", name="Remove").click()
        await page.locator("#decision").get_by_role("button", name="Remove").click()
        await expect(page.get_by_text("No sources yet")).to_be_visible()
