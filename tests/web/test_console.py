"""The console in real Chromium. Set SCREENSHOTS to a folder to keep pictures of each state."""

import json
import os
import re
from pathlib import Path

import pytest
from playwright.async_api import async_playwright, expect

from simulator.live import audience
from simulator.live.match import Match, Report
from simulator.pirates.scenario import Scenario
from simulator.rig.deployment import deployment
from simulator.rig.process import program
from tests.support.live import Live
from tracer_service import Detection, verify

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
MARKUP = '<img src=x onerror="document.title=1">/é'
expect.set_options(timeout=20_000)


@pytest.fixture
async def page():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)
        page = await browser.new_page(viewport={"width": 1360, "height": 900})
        faults, requests = [], []
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        yield page
        await browser.close()
    assert faults == []
    assert all(url.startswith("http://127.0.0.1:") for url in requests)


async def picture(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        await page.screenshot(path=Path(folder) / f"{name}.png")


async def sign_in(page, live, token):
    await page.goto(f"{live.replica.url}/console/#event={live.event}")
    await page.get_by_label("API token").fill(token)
    await page.get_by_role("button", name="Sign in").click()


async def decide(page, within, verb):
    await within.get_by_role("button", name=verb).click()
    await page.get_by_label("Note for the log").fill("from the console")
    await page.locator("#decision").get_by_role("button", name=verb).click()


async def test_sign_in_empty_and_disconnected_states(page, tmp_path):
    with deployment(tmp_path) as running:
        replica = running.replicas[0]
        async with Live.open(replica, running.broker.url()) as live:
            for token, problem in (("wrong", "not valid"), (replica.settings["edge_token"], "edge token cannot")):
                await sign_in(page, live, token)
                await expect(page.get_by_text(problem)).to_be_visible()
            await picture(page, "sign-in")
            await page.goto(f"{replica.url}/#token={replica.settings['api_token']}")
            await expect(page.get_by_text("No events yet")).to_be_visible()
            assert "token" not in page.url
            await live.create()
            await expect(page.get_by_text("No detections yet")).to_be_visible()
            await picture(page, "no-detections")
            await live.restream("mallory")
            await expect(page.locator("#disconnects")).to_contain_text("mallory")

        running.broker.stop()
        await expect(page.locator("#outage")).to_contain_text("not being traced. Broker: the broker is unreachable")
        replica.stop()
        await expect(page.locator("#outage")).to_contain_text("Disconnected. The service does not answer")
        await picture(page, "disconnected")
        running.broker.start()
        replica.start()
        await expect(page.locator("#outage")).to_be_hidden()
        await page.get_by_role("button", name="Sign out").click()
        await page.reload()
        await expect(page.get_by_label("API token")).to_be_visible()


async def test_a_match_unfolds_live(page, service):
    async with Live.open(*service, event="cup-final") as live:
        described = await live.api.create_event(live.event, {"users": 100_000, "delay_segments": 20})
        await sign_in(page, live, live.replica.settings["api_token"])
        for seed, (feed, scenario) in enumerate(
            {
                "sports-hd.example": Scenario(5, delay=20, late=1, join_at=500),
                "restream-2": Scenario(1, delay=20),
            }.items()
        ):
            accounts = await audience.recruit(live.api, described, feed, scenario.accounts, seed)
            report = Report(live.event, feed, accounts)
            await Match(live.api, live.detector, report, scenario, seed).play()
    await expect(page.locator("#disconnects tbody tr")).to_have_count(6)
    await expect(page.locator("#chart g.accused")).to_have_count(5)
    await expect(page.locator("#chart .tainted").first).to_be_visible()
    await expect(page.locator("#figures")).to_contain_text("Arriving")
    await picture(page, "match")
    await page.get_by_role("link", name="restream-2").click()
    await expect(page.locator("#chart g.accused")).to_have_count(1)
    await page.set_viewport_size({"width": 420, "height": 900})
    await picture(page, "narrow")
    assert await page.evaluate("document.documentElement.scrollWidth") <= 420


async def test_an_operator_confirms_downloads_and_reinstates_and_ids_stay_text(page, live):
    await live.create(enrol=["alice", MARKUP], mode="observe")
    await live.restream(MARKUP, feed="<b>tv")
    await sign_in(page, live, live.replica.settings["api_token"])
    await expect(page.locator("#suspects")).to_contain_text(MARKUP)
    await picture(page, "observe")
    await decide(page, page.locator("#suspects"), "Confirm")
    disconnects = page.locator("#disconnects")
    await expect(disconnects).to_contain_text(MARKUP)
    assert await live.status(MARKUP) == "disconnected"
    await expect(page.locator("main img, main b:has-text('tv')")).to_have_count(0)

    async with page.expect_download() as started:
        await disconnects.get_by_role("button", name="Evidence").click()
    assert verify(json.loads((await (await started.value).path()).read_text())).user == MARKUP

    for user, shown in (("nobody", "not enrolled"), ("alice", "watching"), (MARKUP, "Accused by <b>tv")):
        await page.keyboard.press("Escape")
        await page.get_by_label("User id").fill(user)
        await page.get_by_role("button", name="Look up").click()
        await expect(page.locator("#user")).to_contain_text(shown)
    await picture(page, "user")
    await decide(page, page.locator("#user"), "Reinstate")
    await expect(disconnects).to_contain_text("reinstated")
    assert (await live.api.notices(live.event))[-1]["note"] == "from the console"


async def test_a_feed_that_a_wrong_head_has_tainted_is_pointed_out_until_it_is_corrected(page, live):
    await live.create()
    await live.detector.report_head(900_000)
    await live.restream("mallory")
    await sign_in(page, live, live.replica.settings["read_token"])
    await expect(page.locator("#warnings")).to_contain_text("discards everything up to segment 900,000")
    await live.detector.report_head(300)
    await live.restream("alice", 300, 5)
    await expect(page.locator("#warnings")).not_to_contain_text("discards")


async def test_a_feed_that_is_out_of_step_or_has_no_signal_is_pointed_out(page, live):
    await live.create()
    await live.send([Detection(each.segment + 2, 1 - each.symbol) for each in await live.copies("mallory", 0, 300)])
    await live.send([Detection(segment, 1) for segment in range(800)], "blank")
    await sign_in(page, live, live.replica.settings["read_token"])
    warnings = page.locator("#warnings")
    await expect(warnings).to_contain_text(
        "tv is read out of step (2 segments ahead, A and B swapped). The tracer corr"
    )
    await expect(warnings).to_contain_text("blank has no signal")
    await expect(page.locator("#feeds .tag.warn")).to_have_text(["out of step", "no signal"])
    await expect(page.locator("#chart g.accused")).to_have_count(1)
    await picture(page, "signal")


async def test_the_read_only_role_is_offered_no_action_at_ten_million_users(page, live):
    await live.create(users=10_000_000)
    await live.restream("mallory", count=180)
    await sign_in(page, live, live.replica.settings["read_token"])
    await page.locator("#disconnects").get_by_role("button", name="mallory").click()
    await expect(page.locator("#user")).to_contain_text("disconnected")
    await expect(page.get_by_role("button", name=re.compile("Reinstate|Evidence|Confirm|Disconnect"))).to_have_count(0)
    await live.api.delete_event(live.event)
