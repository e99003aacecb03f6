"""Uploading recordings, with the test in the part of the watcher."""

import asyncio
import random

import pytest
from playwright.async_api import expect

from simulator.rig.deployment import deployment
from simulator.rig.process import HOST
from tests.service.runtime.drill.test_drills import tasks
from tests.service.web.browsing import sign_in
from tests.support.live import Live, eventually
from tracer_service import ApiError
from tracer_service.protocol.reports import LARGEST_RECORDING

VIDEO = b"\0" + random.Random(0).randbytes(2_500_000)


async def read_as(live, content, detections, feed="tv", **report):
    """Upload a file, publish these as its detections, and return the recording once it has an outcome."""
    added = await live.api.add_recording(live.event, feed, content, "clip.mp4")
    [task] = await eventually(lambda: tasks(live))
    async with live.replica.client("watcher") as watcher:
        assert b"".join([each async for each in watcher.recording_file(live.event, task["id"])]) == content
    counts = {"read": len(detections), "published": len(detections)}
    assert await tasks(live, [{"id": task["id"], "phase": "reading", "done": True, **counts, **report}]) == []
    assert (await live.http.get(live.path(f"/recordings/{task['id']}/file"))).status_code == 404

    async def listed():
        return next(each for each in await live.api.recordings(live.event) if each["id"] == added["id"])

    async def outcome():
        return (found := await listed())["state"] != "tracing" and found

    if detections:
        assert (await listed())["state"] == "tracing"
        await live.detector.publish(feed, detections)
    return await eventually(outcome)


async def test_clips_from_anywhere_in_the_match_add_up_in_any_order(live):
    await live.create()
    await live.move_head(9000)
    first = await read_as(live, VIDEO, await live.copies("mallory", 6000, 3))
    second = await read_as(live, VIDEO + b"2", await live.copies("mallory", 10, 2))
    assert (first["state"], first["seconds_needed"] - second["seconds_needed"]) == ("too-short", 4)
    assert (await read_as(live, VIDEO + b"3", await live.copies("mallory", 3000, 200)))["state"] == "traced"
    assert (await live.status("mallory"), (await live.api.event(live.event))["refusals"]) == ("disconnected", [])


async def test_a_file_that_gave_nothing_uses_no_feed_and_may_be_tried_again_under_any_name(live):
    await live.create(max_feeds=1)
    failed = await read_as(live, VIDEO, [], cause="it shows another programme")
    assert (failed["state"], failed["text"]) == ("failed", "it shows another programme")
    assert (await read_as(live, VIDEO, await live.copies("bob", 0, 3), "other"))["state"] == "too-short"
    assert len(await live.api.recordings(live.event)) == 1
    with pytest.raises(ApiError, match="max_feeds"):
        await live.api.add_recording(live.event, "third", VIDEO + b"3")


async def test_what_cannot_be_read_is_refused_at_once_with_the_cause(live):
    await live.create()
    for content, feed, cause in (
        (b"", "tv", "empty"),
        (b"#EXTM3U\n", "tv", "as a source"),
        (VIDEO, "a/b", "feed name"),
    ):
        with pytest.raises(ApiError, match=cause):
            await live.api.add_recording(live.event, feed, content)

    reader, writer = await asyncio.open_connection(HOST, live.replica.port)
    headers = f"Authorization: {live.http.headers['Authorization']}\r\nContent-Length: {LARGEST_RECORDING + 1}"
    writer.write(f"POST {live.path('/recordings?feed=tv')} HTTP/1.1\r\nHost: a\r\n{headers}\r\n\r\n".encode())
    assert b" 413 " in await reader.readline()
    writer.close()
    assert await live.api.recordings(live.event) == []
    await live.api.close_event(live.event)
    with pytest.raises(ApiError, match="closed"):
        await live.api.add_recording(live.event, "tv", VIDEO)


@pytest.mark.slow
async def test_a_file_never_fills_redis(tmp_path):
    with deployment(tmp_path) as servers:
        async with Live.open(servers.replicas[0], servers.broker.url()) as live:
            await live.create()
            servers.store.call("CONFIG", "SET", "maxmemory", 20 << 20)
            with pytest.raises(ApiError, match="too little free memory"):
                await live.api.add_recording(live.event, "tv", VIDEO * 10)
            assert not servers.store.call("KEYS", "*recording*")
            await live.restream("mallory")
            assert await live.status("mallory") == "disconnected"


@pytest.mark.slow
async def test_a_dropped_spreadsheet_becomes_sources_and_a_dropped_clip_a_recording(page, live):
    async def drop(name, content):
        making = """([name, bytes]) => {
            const dragged = new DataTransfer();
            dragged.items.add(new File([new Uint8Array(bytes)], name));
            return dragged;
        }"""
        await page.dispatch_event(
            "#page", "drop", {"dataTransfer": await page.evaluate_handle(making, [name, list(content)])}
        )

    await live.create()
    await sign_in(page, live, place="&view=sources")
    await expect(page.get_by_text("No sources yet")).to_be_visible()
    await drop("links.csv", "name;url\r\nFútbol 1;https://a.example/1.m3u8\r\n".encode("utf-16"))
    await page.locator("#decision").get_by_role("button", name="Add").click()
    await expect(page.locator("#sources")).to_contain_text("fútbol-1-")
    assert [each["url"] for each in await live.api.sources(live.event)] == ["https://a.example/1.m3u8"]

    await page.get_by_role("button", name="Add addresses").click()
    await page.locator("#decision textarea").fill("curl 'https://b.example/2.m3u8' \\\n  -b 'id=1'")
    await page.get_by_label("Accept a certificate").check()
    await page.locator("#decision").get_by_role("button", name="Add").click()
    await expect(page.locator("#sources")).to_contain_text("https://b.example/2.m3u8")
    assert [each["insecure"] for each in await live.api.sources(live.event)] == [False, True]

    await drop("<b>clip.mp4", VIDEO[:5000])
    await page.locator("#decision input[name=feed]").fill("tv")
    await page.get_by_role("button", name="Upload", exact=True).click()
    await expect(page.locator("#recordings")).to_contain_text("tv <b>clip.mp4")
    assert [each["size"] for each in await live.api.recordings(live.event)] == [5000]
