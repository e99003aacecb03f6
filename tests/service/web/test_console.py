"""The console with a feed or two."""

import json
import re
from pathlib import Path

import pytest
from playwright.async_api import expect

from simulator.live import audience
from simulator.live.match import Match, Report
from simulator.pirates.scenario import Scenario
from simulator.rig.deployment import deployment
from simulator.rig.process import HOST, free_port
from tests.service.web.browsing import PHONE, decide, find, open_tab, picture, sign_in
from tests.support.live import Live
from tracer_service import Detection, verify
from tracer_service.service.runtime.queries import conditions
from tracer_service.service.runtime.queries.conditions import Condition

# Another test may have left a warning about the whole service.
CALM = re.compile("^Nothing (else )?needs you right now.$")
MARKUP = '<img src=x onerror="document.title=1">/é'


@pytest.mark.slow
async def test_sign_in_empty_and_disconnected_states(page, tmp_path):
    with deployment(tmp_path, webhook_url=f"http://{HOST}:{free_port()}/", webhook_secret="secret") as running:
        replica = running.replicas[0]
        async with Live.open(replica, running.broker.url()) as live:
            for token, problem in (("wrong", "not valid"), (replica.settings["edge_token"], "edge token cannot")):
                await sign_in(page, live, token)
                await expect(page.get_by_text(problem)).to_be_visible()
            await picture(page, "sign-in")
            await page.goto("about:blank")
            await page.goto(f"{replica.url}/#token={replica.settings['api_token']}")
            await expect(page.get_by_text("No events yet")).to_be_visible()
            assert "token" not in page.url
            await live.create()
            await expect(page.get_by_text("No detections yet")).to_be_visible()
            await picture(page, "no-detections")
            await live.restream("mallory")
            await expect(page.locator("#accused")).to_contain_text("mallory")
            await expect(page.locator("#needs")).to_contain_text("2 notices have not reached webhook")

        running.broker.stop()
        await expect(page.locator("#outage")).to_contain_text("not being traced. Broker: the broker is unreachable")
        replica.stop()
        await expect(page.locator("#outage")).to_contain_text("Out of date. The service does not answer")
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
    await expect(page.locator("#feeds td.catches")).to_have_text(["1 traced", "5 traced"])
    await page.get_by_role("link", name="sports-hd").click()
    await expect(page.locator("#chart g.accused")).to_have_count(5)
    await expect(page.locator("#chart .tainted").first).to_be_visible()
    await expect(page.locator("#figures")).to_contain_text("Arriving")
    await picture(page, "match")
    await page.get_by_role("link", name="restream-2").click()
    await expect(page.locator("#chart g.accused")).to_have_count(1)
    await open_tab(page, "Disconnects")
    await expect(page.locator("#disconnects tbody tr")).to_have_count(6)


@pytest.mark.slow
async def test_an_operator_confirms_downloads_and_reinstates_and_ids_stay_text(page, live):
    await live.create(enrol=["alice", MARKUP], mode="observe")
    await live.restream(MARKUP, feed="<b>tv")
    await sign_in(page, live, place="&view=suspects")
    await expect(page.locator("#suspects")).to_contain_text(MARKUP)
    await decide(page, page.locator("#suspects"), "Confirm")
    await open_tab(page, "Disconnects")
    disconnects = page.locator("#disconnects")
    await expect(disconnects).to_contain_text(MARKUP)
    assert await live.status(MARKUP) == "disconnected"
    await expect(page.locator("main img, main b:has-text('tv')")).to_have_count(0)

    async with page.expect_download() as started:
        await disconnects.get_by_role("button", name="Evidence").click()
    assert verify(json.loads((await (await started.value).path()).read_text())).user == MARKUP

    for user, shown in (("nobody", "No enrolled id"), ("alice", "can watch"), (MARKUP, "on evidence from <b>tv")):
        await page.keyboard.press("Escape")
        await find(page, user)
        await expect(page.locator("dialog[open]")).to_contain_text(shown)
    await decide(page, page.locator("#user"), "Reinstate")
    await expect(disconnects).to_contain_text("reinstated")
    await expect(page.locator("#history q")).to_have_text(["from the console"] * 2)
    await picture(page, "user")


@pytest.mark.slow
async def test_an_operator_changes_the_mode_grows_the_event_and_retires_a_feed(page, live):
    await live.create(users=4)
    await live.restream("mallory", count=5)
    await sign_in(page, live)
    await page.locator("#needs").get_by_role("button", name="Grow").click()
    await page.get_by_label("Capacity in users").fill("3")
    await page.get_by_role("button", name="Save").click()
    await expect(page.locator("#decision .problem")).to_contain_text(re.compile("users", re.IGNORECASE))
    await picture(page, "settings")
    await page.get_by_label("Capacity in users").fill("1.5k")
    await page.get_by_label("Most feeds").fill("1,000")
    await page.get_by_label("Mode").select_option("observe")
    await page.get_by_role("button", name="Save").click()
    await expect(page.locator("#needs")).to_have_text(CALM)
    changed = await live.api.event(live.event)
    assert (changed["users"], changed["max_feeds"], changed["mode"]) == (1500, 1000, "observe")

    await page.get_by_role("button", name="Retire").click()
    await page.locator("#decision").get_by_role("button", name="Retire").click()
    await expect(page.locator("#feeds td.state")).to_have_text("retired")
    await live.detector.publish("tv", [Detection(6, 1)])
    await page.get_by_role("link", name="See why").click()
    await expect(page.locator("#refusals")).to_contain_text("retired feed")


@pytest.mark.slow
async def test_an_unmarked_stream_and_a_detector_on_the_wrong_event_are_pointed_out(page, live):
    await live.detector.publish("tv", [Detection(0, 1)])
    await sign_in(page, live)
    await expect(page.locator("#strays")).to_contain_text(f"there is no event '{live.event}'")
    await live.create()
    await expect(page.locator("#needs")).to_have_text("Nothing else needs you right now.")
    await live.detector.report_head(5, unmarked=True, cause="variant B is missing")
    await page.locator("#needs li").filter(has_text="The stream has been unmarked").get_by_role("link").click()
    await expect(page.get_by_role("region", name="Origin")).to_contain_text("Variant B is missing.")
    await picture(page, "stream")
    await page.set_viewport_size(PHONE)
    await picture(page, "stream-phone")


@pytest.mark.slow
async def test_every_condition_has_a_finder_and_an_item_in_the_console(page, live):
    finders = "".join(each.read_text() for each in Path(conditions.__file__).parent.glob("*.py"))
    assert {each.name for each in Condition} == set(re.findall(r"\bCondition\.([A-Z_]+)\b", finders))
    await live.create()
    said = {"text": "Wrong.", "advice": "Do this.", "place": {"view": "stream"}}
    needs = [{"kind": each.kind, "alert": each.alert} | said for each in Condition]

    async def with_every_condition(route):
        await route.fulfill(json=await (await route.fetch()).json() | {"needs": needs})

    await page.route(f"**{live.path('/overview')}*", with_every_condition)
    await sign_in(page, live)
    await expect(page.locator("#needs li p")).to_have_text(
        [f"Wrong. Do this. Runbook: {each.alert}" for each in Condition]
    )
    await expect(page.locator("#needs li a")).to_have_count(len(Condition))
    await page.unroute_all(behavior="ignoreErrors")


@pytest.mark.slow
async def test_a_mistyped_link_says_so_and_opens_nothing_else(page, live):
    await live.create()
    await live.restream("mallory", count=5)
    await sign_in(page, live, place="x")
    await expect(page.locator("#page")).to_contain_text(f"There is no event “{live.event}x”")
    await page.goto(f"{live.replica.url}/console/#event={live.event}&feed=vt&user=alicia&sort=?&start=999&view=")
    await expect(page.locator("#feed")).to_contain_text("no feed of that name")
    await expect(page.locator("#user")).to_contain_text("not enrolled")
    await expect(page.locator("#feeds td.feed")).to_have_text(["tv"])


@pytest.mark.slow
async def test_a_feed_that_a_wrong_head_has_tainted_is_pointed_out_until_it_is_corrected(page, live):
    await live.create()
    await live.detector.report_head(900_000)
    await live.restream("mallory")
    await sign_in(page, live, live.replica.settings["read_token"])
    await expect(page.locator("#needs")).to_contain_text("1 feed is far behind the head, 900,000")
    await expect(page.locator("#feed")).to_contain_text("discards everything up to segment 900,000")
    await live.detector.report_head(300)
    await live.restream("alice", 300, 5)
    await expect(page.locator("#page")).not_to_contain_text("discards")


@pytest.mark.slow
async def test_a_feed_that_is_out_of_step_or_has_no_signal_is_pointed_out(page, live):
    await live.create()
    await live.send([Detection(each.segment + 2, 1 - each.symbol) for each in await live.copies("mallory", 0, 300)])
    await live.send([Detection(segment, 1) for segment in range(800)], "blank")
    await sign_in(page, live, live.replica.settings["read_token"], "&feed=tv")
    await expect(page.locator("#feed")).to_contain_text("(2 segments ahead, variants swapped). The service corrects")
    await expect(page.locator("#feeds .tag.warn")).to_have_text(["no signal", "out of step"])
    await expect(page.locator("#chart g.accused")).to_have_count(1)


@pytest.mark.slow
async def test_the_read_only_role_is_offered_no_action_at_ten_million_users(page, live):
    await live.create(users=10_000_000)
    await live.restream("mallory", count=180)
    await sign_in(page, live, live.replica.settings["read_token"])
    await page.locator("#accused").get_by_role("link", name="mallory").click()
    await expect(page.locator("#user")).to_contain_text("disconnected")
    actions = re.compile("Reinstate|Evidence|Confirm|Disconnect|Settings|Retire")
    await expect(page.locator("button").filter(has_text=actions)).to_have_count(0)
    await live.api.delete_event(live.event)


@pytest.mark.slow
async def test_enrolment_that_a_restore_has_stopped_is_pointed_out_with_the_way_forward(page, live):
    await live.create(scheme="wald")
    backup = b"".join([chunk async for chunk in live.api.backup(live.event)])
    await live.api.delete_event(live.event)
    await live.api.restore(backup)
    await sign_in(page, live)
    await expect(page.locator("#needs")).to_contain_text("New users are being turned away")
    await expect(page.locator("#needs code")).to_have_text(f"tracer roster resume {live.event} --enrolled-since 0")
    assert live.replica.metric("tracer_enrolment_stopped", event=live.event) == 1
    await picture(page, "enrolment-stopped")
    assert live.cli("roster", "resume", live.event, "--enrolled-since", 0).returncode == 0
    await expect(page.locator("#needs")).to_have_text(CALM)
    assert live.replica.metric("tracer_enrolment_stopped", event=live.event) == 0
