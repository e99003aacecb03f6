"""The console for a team, over more than one match."""

import asyncio
import re

import pytest
from playwright.async_api import expect

from simulator.rig.deployment import deployment
from simulator.rig.process import HOST, free_port
from tests.service.web.browsing import PHONE, decide, find, open_tab, picture, sign_in
from tests.support.live import Live
from tracer_service import Detection

pytestmark = pytest.mark.slow


async def downloaded(page, button):
    async with page.expect_download() as download:
        await button.click()
    saved = await download.value
    return saved.suggested_filename, (await saved.path()).read_text("utf-8-sig")


async def test_an_operator_sees_earlier_matches_decides_under_their_name_and_bans(page, live):
    earlier, user, name = f"{live.event}-earlier", f"zoë-{live.event}", f"ann-{live.event}"
    await live.api.create_event(earlier, {"users": 10})
    await live.api.enrol(earlier, [user, f"{user}-gone"])
    for each in (user, f"{user}-gone"):
        await live.api.disconnect(earlier, each, "last week")
    await live.create([user, "bob"])
    await live.restream(user)
    await sign_in(page, live, (await live.api.add_operator(name, "operator"))["token"])
    await expect(page.locator("#role")).to_have_text(f"{name} · operator")
    await expect(page.get_by_role("button", name="Settings")).to_have_count(0)
    await expect(page.locator("#accused")).to_contain_text("disconnected")

    await find(page, f" ZOE-{live.event} ")
    rows = page.locator("#matches li")
    await expect(rows).to_have_text([re.compile(f"disconnected in {earlier}disconnected$"), re.compile("not in this")])
    await picture(page, "search")
    await rows.first.get_by_role("link").click()
    dialog = page.locator("#user")
    await expect(dialog.locator("#elsewhere")).to_contain_text("last week")
    await expect(dialog.locator("#scores td.score")).not_to_have_text("0.0")
    await decide(page, dialog, "Reinstate")
    await expect(dialog.locator("#history li").first).to_contain_text(f"by {name}")
    await expect(dialog.locator("#scores td.score")).to_have_text("0.0")
    await dialog.get_by_role("button", name="Close").click()
    await expect(rows.first).to_contain_text("can watch")

    await rows.first.get_by_role("link").click()
    await decide(page, dialog, "Ban")
    await expect(dialog.locator("#ban")).to_contain_text(f"by {name}")
    await picture(page, "banned")
    await page.set_viewport_size(PHONE)
    await picture(page, "banned-phone")
    await dialog.get_by_role("button", name="Lift the ban").click()
    await page.locator("#decision").get_by_role("button", name="Lift the ban").click()
    await expect(dialog.locator("#ban")).to_have_count(0)
    await live.api.delete_event(earlier, force=True)


async def test_a_feeds_own_disconnects_its_state_and_the_downloads(page, live):
    await live.create(["Анна", "Пётр", "bob"], segment_seconds=60)
    await live.restream("Анна", feed="tv-1")
    await live.restream("Пётр", feed="tv-10")
    await sign_in(page, live, place="&feed=tv-1")
    await expect(page.locator("#feed .state")).to_have_text("on air")
    await page.get_by_role("button", name="Retire").click()
    await expect(page.locator("#decision")).to_contain_text("It is on air now")
    await page.get_by_role("button", name="Cancel").click()
    await page.get_by_role("link", name="Its disconnects").click()
    await expect(page.locator("#disconnects td.user")).to_have_text(["Анна"])
    file, _ = await downloaded(page, page.get_by_role("button", name="Evidence"))
    assert "Анна" in file

    await page.get_by_role("button", name="Report").click()
    await page.get_by_label("Replace account ids").check()
    _, report = await downloaded(page, page.get_by_role("button", name="Download"))
    assert "tv-10" in report and "Пётр" not in report
    _, activity = await downloaded(page, page.get_by_role("button", name="Export the activity log"))
    assert f'"enrol_users","{live.event}"' in activity

    await page.get_by_role("button", name="Settings").click()
    await page.get_by_label("Most feeds").fill("many")
    await page.get_by_role("button", name="Save").click()
    await expect(page.locator("#decision .problem")).to_contain_text("“Most feeds” must be a whole number")


async def test_triage_on_a_phone_behind_a_sign_in_proxy(page, tmp_path):
    webhook = {"webhook_url": f"http://{HOST}:{free_port()}/", "webhook_secret": "secret"}
    with deployment(tmp_path, sign_in_proxies=HOST, **webhook) as running:
        replica = running.replicas[0]
        async with Live.open(replica, running.broker.url()) as live:
            await live.create(segment_seconds=60)
            await live.api.add_operator("ann@example.org", "operator")
            await live.restream("mallory")
            for feed in ("blank-1", "blank-2"):
                await live.send([Detection(segment) for segment in range(40)], feed)
        await page.set_viewport_size(PHONE)
        await page.set_extra_http_headers({"X-Forwarded-Email": "ann@example.org"})
        await page.goto(f"{replica.url}/console/")
        item = page.locator("#needs li").filter(has_text="2 feeds have only detections that cannot be scored")
        await expect(item).to_contain_text("Runbook: TracerFeedOnlyDiscards")
        await picture(page, "triage-phone")

        answer = asyncio.Event()

        async def slowly(route):
            await answer.wait()
            await route.continue_()

        await page.route("**/feed-table*", slowly)
        await item.get_by_role("link", name="Show").click()
        await expect(page.locator("#waiting")).to_be_visible()
        answer.set()
        await expect(page.locator("#feeds td.feed")).to_have_text(["blank-1", "blank-2"])
        await expect(page.locator("#feeds td.feed").first).to_be_in_viewport()
        await expect(page.locator("#waiting")).to_be_hidden()
        await page.unroute_all(behavior="ignoreErrors")

        await open_tab(page, "Disconnects")
        await expect(page.locator("#disconnects td.now")).to_contain_text("not yet at webhook")
        await open_tab(page, "Feeds")
        await expect(page.locator("#feeds td.feed")).to_have_count(3)
        replica.stop()
        await expect(page.locator("#outage")).to_contain_text("does not answer")
        await page.evaluate("scrollTo(0, document.body.scrollHeight)")
        await expect(page.locator("#outage")).to_be_in_viewport()
