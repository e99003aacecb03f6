"""The console says what has happened, on every tab, at desk and phone sizes."""

import re

import pytest
from playwright.async_api import expect

from tests.service.web.browsing import DESKTOP, PHONE, decide, find, open_tab, picture, sign_in
from tests.service.web.test_console_team import downloaded
from tests.support.desk import JPEG

pytestmark = pytest.mark.slow


async def at_both_sizes(page, name):
    for size in (PHONE, DESKTOP):
        await page.set_viewport_size(size)
        await picture(page, f"{name}-{size['width']}")
        assert await page.evaluate("document.documentElement.scrollWidth") <= size["width"], name


def in_dialog(page, name):
    return page.locator("#decision").get_by_role("button", name=name)


async def test_a_banned_user_is_shown_as_banned_everywhere(page, desk):
    await desk.create()
    await desk.restream("mallory")
    await desk.api.ban("mallory", "third time")
    await sign_in(page, desk, (await desk.api.add_operator("ann", "operator"))["token"], "&feed=tv")
    await expect(page.locator("#accused .tag")).to_have_text("banned")
    await open_tab(page, "Disconnects")
    await expect(page.locator("#disconnects td.now .tag")).to_have_text(["disconnected", "banned"])
    await expect(page.get_by_text("Only an admin can download evidence")).to_be_visible()
    await expect(page.locator("#disconnects td.when")).to_have_text(re.compile(r"\d\d:\d\d:\d\d [A-Z]+"))
    await at_both_sizes(page, "disconnects")
    await page.get_by_role("button", name="Reinstate").click()
    await expect(page.locator("#decision")).to_contain_text("still cannot watch until you lift the ban")
    await in_dialog(page, "Reinstate").click()
    await expect(page.locator("#toast")).to_contain_text("mallory is banned, and cannot watch")

    await open_tab(page, "Bans")
    await expect(page.locator("#bans tbody")).to_contain_text("third time")
    await at_both_sizes(page, "bans")
    await page.locator("#bans").get_by_role("link", name="mallory").click()
    await expect(page.locator("#state")).to_have_text("banned")
    await at_both_sizes(page, "banned-user")
    await page.locator("#user").get_by_role("button", name="Lift the ban").click()
    await in_dialog(page, "Lift the ban").click()
    await expect(page.locator("#state")).to_have_text("can watch")
    await expect(page.locator("#history li > div")).to_contain_text(
        ["Ban lifted by ann", "Reinstated, with tokens reissued by ann", "Banned from every event by (admin", "Discon"]
    )
    await page.keyboard.press("Escape")
    await expect(page.get_by_text("Nobody is banned")).to_be_visible()


async def test_sources_name_their_accounts_are_grouped_and_have_a_takedown_notice(page, desk):
    await desk.create(mode="observe")
    phases = {"sport-1": "reading", "cinema": "reading", "mirror": "reading", "news": "not-our-programme"}
    for feed in phases:
        await desk.api.add_source(desk.event, f"https://{feed}.example/live/index.m3u8", feed)
    await desk.watch(**phases)
    for user, feed in (("mallory", "sport-1"), ("mallory", "mirror"), ("bob", "cinema")):
        await desk.restream(user, count=150, feed=feed)
    await desk.api.confirm(desk.event, "mallory")
    desk.wait(40)
    phases |= {"sport-1": "refused", "mirror": "refused"}
    await desk.restream("bob", 150, 1, "cinema")
    await page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    await sign_in(page, desk, place="&view=sources")
    await expect(page.locator("#sources h2")).to_have_text(["sport-1", "mirror", "cinema", "news"])
    await desk.watch(**phases)
    await expect(page.locator("#sources .state b")).to_have_text(
        ["Source cut off", "Source cut off", "Reading", "Not our programme"]
    )
    await expect(page.locator("#sources .outcome")).to_have_text(
        ["Traced to mallory disconnected", "Traced to mallory disconnected", "Traced to bob suspected"]
    )
    await expect(page.locator("#sources li").nth(1)).to_contain_text("The same restream as sport-1")
    await at_both_sizes(page, "sources-grouped")

    await expect(page.get_by_role("button", name="Takedown notice")).to_have_count(3)
    await page.get_by_role("button", name="Takedown notice").first.click()
    await in_dialog(page, "Copy").click()
    await expect(page.locator("#toast")).to_have_text("The notice is copied.")
    assert "Server: sport-1.example" in await page.evaluate("navigator.clipboard.readText()")
    await at_both_sizes(page, "takedown")
    await page.get_by_label("The notice").fill("From <Ann> $&")
    file, saved = await downloaded(page, in_dialog(page, "Download with pictures"))
    assert (file, saved.count(JPEG)) == (f"takedown-{desk.event}-sport-1.html", 2)
    assert "<pre>From &lt;Ann&gt; $&amp;</pre>" in saved
    await in_dialog(page, "Close").click()
    await open_tab(page, "Feeds")
    await expect(page.locator("#feeds td.state")).to_have_text(["on air", "cut off", "cut off"])
    await page.locator("#feeds").get_by_role("link", name="mirror").click()
    await expect(page.locator("#feed")).to_contain_text("The same restream as sport-1")
    await at_both_sizes(page, "feeds-grouped")
    await page.get_by_role("link", name="Its disconnects").click()
    await expect(page.locator("#disconnects td.user")).to_have_text(["mallory"])
    await desk.api.ban("mallory", "third time")
    for name, document in (("takedown-page", saved), ("report", await desk.api.report(desk.event))):
        await page.goto("about:blank")
        await page.set_content(document)
        await at_both_sizes(page, name)


async def test_a_dead_origin_is_told_on_every_tab_until_the_match_is_declared_over(page, desk):
    await desk.create()
    await desk.move_head(7)
    desk.wait(60)
    await sign_in(page, desk)
    for tab in ("Suspects", "Disconnects", "Refusals", "Sources", "Bans", "Stream"):
        await open_tab(page, tab)
        await expect(page.locator("#tabs [aria-current]")).to_contain_text(tab)
        await expect(page.locator("#needs")).to_contain_text("The stream has had no new segment")
    origin = page.get_by_role("region", name="Origin")
    await expect(origin).to_contain_text("No video is arriving")
    await expect(origin).not_to_contain_text("The video is marked")
    await at_both_sizes(page, "stalled")
    await origin.get_by_role("button", name="The match is over").click()
    await in_dialog(page, "End the match").click()
    await expect(page.locator("#needs")).to_contain_text("takes recordings until it is closed")
    await at_both_sizes(page, "ended")


async def test_a_pasted_link_back_the_sharing_policy_and_a_stale_dialog(page, desk):
    await desk.create()
    token = (await desk.api.token(desk.event, "alice"))["token"]
    await sign_in(page, desk)
    await page.get_by_role("button", name="Shared links").click()
    await page.get_by_label("Most networks").fill("1")
    await in_dialog(page, "Save").click()
    await expect(page.locator("#decision .problem")).to_contain_text("“Most networks in a minute” must be at least 2")
    await page.get_by_label("Most networks").fill("8")
    await page.get_by_label("Disconnect without asking").check()
    await at_both_sizes(page, "sharing")
    await in_dialog(page, "Save").click()
    await expect(page.locator("#decision")).to_be_hidden()
    assert await desk.get("/sharing") == {"max_networks": 8, "disconnect": True}

    await find(page, f"https://edge.example/{token}/index.m3u8")
    await expect(page.locator("#link")).to_contain_text("has not been revoked")
    await decide(page, page.locator("#user"), "Reissue tokens")
    await expect(page.locator("#link")).to_contain_text("is dead")
    await page.locator("#user").get_by_role("button", name="Disconnect").click()
    await page.go_back()
    await expect(page.locator("dialog[open]")).to_have_count(0)

    await page.go_forward()
    await expect(page.locator("#state")).to_be_visible()
    await page.route("**/v1/**", lambda route: route.abort())
    await expect(page.locator("#user .outage")).to_contain_text("What you see is from")
    await expect(page.locator("#user .outage")).to_be_in_viewport()
    await at_both_sizes(page, "stale-user")
    await page.go_back()
    await expect(page.locator("dialog[open]")).to_have_count(0)


# A browser sends a dialog's close event with its next frame. On a busy machine the address can change first.
CLOSE_EVENTS_WAIT_FOR_THE_NEXT_ADDRESS = """() => {
  window.late = [];
  addEventListener('close', (event) => event.isTrusted && (event.stopPropagation(), late.push(event.target)), true);
  addEventListener('hashchange', () => late.splice(0).forEach((dialog) => dialog.dispatchEvent(new Event('close'))));
}"""


@pytest.mark.parametrize(("place", "dialog"), [("user=alice", "#user"), ("find=ali", "#matches")])
@pytest.mark.parametrize("way_out", ["back", "button", "escape"])
async def test_a_dialog_opens_again_straight_after_it_was_closed(page, desk, place, dialog, way_out):
    await desk.create()
    await sign_in(page, desk)
    await expect(page.locator("#tabs")).to_be_visible()
    address = f"{page.url}&{place}"
    await page.goto(address)
    await expect(page.locator(dialog)).to_contain_text("alice")
    await page.evaluate(CLOSE_EVENTS_WAIT_FOR_THE_NEXT_ADDRESS)
    if way_out == "back":
        await page.go_back()
    elif way_out == "button":
        await page.locator(dialog).get_by_role("button", name="Close").click()
    else:
        await page.keyboard.press("Escape")
    await page.wait_for_function("() => late.length === 1")
    assert place not in await page.evaluate("location.hash")

    await page.goto(address)
    await expect(page.locator(dialog)).to_be_visible()
    assert await page.evaluate("location.href") == address
