"""The console acts on the people whom the operator meant, as the operator saw them."""

import asyncio
import csv
import json

import pytest
from playwright.async_api import expect

from simulator.rig.deployment import deployment
from tests.service.web.browsing import DESKTOP, PHONE, decide, find, picture, sign_in, touch_screen
from tests.support.live import Live, eventually
from tests.support.receivers import WEBHOOK_SECRET, WebhookReceiver
from tracer_service import verify

pytestmark = pytest.mark.slow

SUSPECTS = ["alice", "bob", "carol"]


async def suspect(live, users, start=0):
    for user in users:
        await live.restream(user, start, feed=f"tv-{user}")
        await eventually(lambda user=user: is_suspect(live, user))


async def is_suspect(live, user):
    return (await live.api.user(live.event, user))["suspected"]


async def with_suspects(page, live):
    await live.create(mode="observe")
    await suspect(live, SUSPECTS)
    await sign_in(page, live, place="&view=suspects")
    await expect(page.locator("#suspects td.user")).to_have_text(SUSPECTS)


def row(page, user):
    return page.locator("#page tbody tr").filter(has=page.get_by_role("link", name=user, exact=True))


def dialog_button(page, name):
    return page.locator("#decision").get_by_role("button", name=name)


async def downloaded(page, button):
    async with page.expect_download() as started:
        await button.click()
    return (await (await started.value).path()).read_text("utf-8-sig")


async def test_a_bulk_confirmation_names_its_people_and_leaves_out_whom_the_filter_hides(page, live):
    await with_suspects(page, live)
    await page.get_by_label("Select alice").check()
    await page.get_by_label("Filter user or feed").fill("o")
    await expect(page.locator("#suspects td.user")).to_have_text(["bob", "carol"])
    await expect(page.get_by_role("button", name="selected")).to_have_count(0)
    await page.get_by_label("Select this page").check()
    await page.get_by_role("button", name="Confirm 2 selected").click()
    await expect(page.locator("#decision li")).to_have_text(["bob", "carol"])
    await picture(page, "confirm-many")

    await live.api.reinstate(live.event, "carol")
    await dialog_button(page, "Confirm").click()
    await expect(page.locator("#decision .problem")).to_contain_text("Disconnected bob. Nothing changed for carol")
    assert [await live.status(user) for user in SUSPECTS] == ["active", "disconnected", "active"]


async def test_a_filter_typed_while_the_list_is_loading_still_hides_its_rows(page, live):
    await with_suspects(page, live)
    await row(page, "alice").hover()

    async def type_before_the_reply(route):
        reply = await route.fetch()
        # Without the filter's own refresh, which would overtake this one on a quick machine.
        await page.evaluate("import('/console/address.js').then((address) => address.amend({ q: 'o' }))")
        await route.fulfill(response=reply)

    await page.route("**/suspects?*", type_before_the_reply, times=1)
    await expect(page.locator("#suspects td.user")).to_have_text(["bob", "carol"])


async def test_a_double_tap_does_not_answer_the_question_and_rows_stay_put_on_a_phone(page, live):
    async with touch_screen(page) as phone:
        await with_suspects(phone, live)
        await row(phone, "bob").get_by_role("button", name="Confirm").tap()
        box = await dialog_button(phone, "Confirm").bounding_box()
        await dialog_button(phone, "Cancel").tap()
        # In the page, so that the second tap comes at once however busy the machine is.
        await (
            row(phone, "bob")
            .get_by_role("button", name="Confirm")
            .evaluate(
                "(first, { x, y }) => { first.click(); document.elementFromPoint(x + 9, y + 9).click(); }",
                box,
            )
        )
        await expect(dialog_button(phone, "Confirm")).to_be_enabled()
        await picture(phone, "phone-confirm")
        assert await is_suspect(live, "bob")
        await dialog_button(phone, "Cancel").tap()

        before = await row(phone, "bob").bounding_box()
        await live.api.confirm(live.event, "alice")
        await expect(phone.locator("#tabs a").nth(1)).to_have_text("Suspects2")
        assert await row(phone, "bob").bounding_box() == before
        await picture(phone, "phone-held")
        await phone.get_by_role("button", name="Show the latest").tap()
        await expect(phone.locator("#suspects td.user")).to_have_text(["bob", "carol"])


async def test_rows_do_not_move_under_the_pointer(page, live):
    await with_suspects(page, live)
    confirm = row(page, "bob").get_by_role("button", name="Confirm")
    await confirm.hover()
    before = await confirm.bounding_box()
    await live.api.confirm(live.event, "alice")
    await suspect(live, ["mallory"])
    await expect(page.locator("#suspects td.user").last).to_have_text("mallory")
    assert await confirm.bounding_box() == before
    await expect(page.locator("#suspects tbody tr").first).to_have_attribute("inert", "")
    await picture(page, "held")
    await page.mouse.move(0, 0)
    await expect(page.locator("#suspects td.user")).to_have_text(["bob", "carol", "mallory"])


async def test_a_dialog_left_open_does_not_undo_what_a_colleague_did(page, live):
    await with_suspects(page, live)
    problem = page.locator("#decision .problem")
    await row(page, "alice").get_by_role("button", name="Dismiss").click()
    await live.api.confirm(live.event, "alice")
    await dialog_button(page, "Dismiss").click()
    await expect(problem).to_contain_text("is disconnected")
    await expect(dialog_button(page, "Dismiss")).to_have_count(0)
    await picture(page, "overtaken")
    assert await live.status("alice") == "disconnected"
    await dialog_button(page, "Close").click()

    # Reinstated by a colleague; and then also disconnected again, which leaves the status as it was.
    await find(page, "alice")
    for disconnected_again in (True, False):
        await page.locator("#user").get_by_role("button", name="Reinstate").click()
        await live.api.reinstate(live.event, "alice")
        if disconnected_again:
            await live.api.disconnect(live.event, "alice")
        notices = await live.api.notices(live.event)
        await dialog_button(page, "Reinstate").click()
        await expect(problem).to_contain_text("nothing was changed")
        assert await live.api.notices(live.event) == notices
        await dialog_button(page, "Close").click()
        await expect(page.locator("#history li")).to_have_count(4 if disconnected_again else 5)


@pytest.mark.parametrize("delay", ["", "9"], ids=["untouched", "edited"])
async def test_a_settings_form_that_shows_an_old_mode_is_not_saved(page, live, delay):
    created = await live.create(mode="observe")
    await sign_in(page, live)
    await page.get_by_role("button", name="Settings").click()
    if delay:
        await page.get_by_label("Delay in segments").fill(delay)
    await live.api.change_event(live.event, mode="enforce")
    await dialog_button(page, "Save").click()
    await expect(page.locator("#decision .problem")).to_contain_text("is enforce, not observe")
    assert (await live.api.event(live.event))["delay_segments"] == created["delay_segments"]


@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])
async def test_a_reinstatement_reissues_unless_the_operator_says_otherwise(page, live, size):
    await page.set_viewport_size(size)
    await live.create()
    old = {user: (await live.api.disconnect(live.event, user))["revocation_id"] for user in ("alice", "bob")}
    await sign_in(page, live, place="&view=disconnects")
    await decide(page, row(page, "alice"), "Reinstate")
    await row(page, "bob").get_by_role("button", name="Reinstate").click()
    await expect(dialog_button(page, "Reinstate")).to_be_enabled()
    await picture(page, f"reinstate-{size['width']}")
    await page.get_by_label("Reissue").uncheck()
    await dialog_button(page, "Reinstate").click()
    await expect(page.locator("#toast")).to_contain_text("bob can watch.")
    assert await live.api.revocations(live.event) == [old["alice"]]

    await find(page, "bob")
    await decide(page, page.locator("#user"), "Reissue tokens")
    await expect(page.locator("#history li").first).to_contain_text("Tokens reissued")
    assert set(await live.api.revocations(live.event)) == set(old.values())


async def test_each_catch_has_its_own_evidence_and_evidence_set_aside_accuses_nobody(page, live):
    await live.create()
    await live.restream("mallory")
    await eventually(lambda: live.api.accusations(live.event))
    await live.api.reinstate(live.event, "mallory", "a stolen password")
    await live.restream("mallory", 400)
    await eventually(lambda: live.api.accusations(live.event, 1))
    await sign_in(page, live, place="&view=disconnects")
    rows = page.locator("#disconnects tbody tr")
    await expect(rows.locator("td.now .tag")).to_have_text(["disconnected", "reinstated"])
    await expect(rows.get_by_role("button", name="Reinstate")).to_have_count(1)
    for place, notice in enumerate(reversed(await live.api.accusations(live.event))):
        document = json.loads(await downloaded(page, rows.nth(place).get_by_role("button", name="Evidence")))
        assert (verify(document).user, document["verdict"]["segment"]) == ("mallory", notice["segment"])
    await picture(page, "caught-twice")
    exported = await downloaded(page, page.get_by_role("button", name="Export all as CSV"))
    assert [each["reinstatement_note"] for each in csv.DictReader(exported.splitlines())] == ["a stolen password", ""]

    await live.api.reinstate(live.event, "mallory")
    await live.api.disconnect(live.event, "mallory")
    await find(page, "mallory")
    await expect(page.locator("#grounds")).to_have_text(
        "Disconnected by hand. No watermark evidence stands against them."
    )
    await expect(page.locator("#history").get_by_role("button", name="Evidence, set aside")).to_have_count(2)
    await picture(page, "by-hand")
    await page.set_viewport_size(PHONE)
    await picture(page, "phone-by-hand")


async def test_a_stuck_notice_is_shown_with_its_cause_and_retried_or_dropped(page, tmp_path):
    with (
        WebhookReceiver().serving() as webhook,
        deployment(tmp_path, webhook_url=webhook.url, webhook_secret=WEBHOOK_SECRET) as running,
    ):
        async with Live.open(running.replicas[0], running.broker.url()) as live:
            webhook.statuses = {"alice": 404, "bob": 404}
            await live.create()
            for user in webhook.statuses:
                await live.api.disconnect(live.event, user)
            await sign_in(page, live)
            await expect(page.locator("#needs")).to_contain_text("2 notices are stuck at webhook")
            await page.get_by_role("link", name="See them").click()
            await expect(row(page, "bob")).to_contain_text("answered 404")
            for size in (PHONE, DESKTOP):
                await page.set_viewport_size(size)
                await picture(page, f"stuck-{size['width']}")
                assert await page.evaluate("document.documentElement.scrollWidth") <= size["width"]

            await row(page, "alice").get_by_role("button", name="Drop").click()
            await expect(page.locator("#decision h2")).to_have_text("Drop the disconnect notice of alice?")
            await dialog_button(page, "Drop").click()
            await expect(page.locator("#stuck td.user")).to_have_text(["bob"])
            await page.goto(page.url.replace("refusals", "disconnects"))
            await expect(row(page, "alice")).to_contain_text("never sent to webhook")
            await expect(row(page, "bob")).to_contain_text("not yet at webhook")
            await row(page, "alice").get_by_role("link", name="alice").click()
            await expect(page.locator("#history")).to_contain_text("never sent to webhook")
            await picture(page, "dropped")
            await page.go_back()
            await page.go_back()
            await row(page, "bob").get_by_role("button", name="Retry").click()
            await expect(page.locator("#toast")).to_contain_text("being sent to webhook again")
            webhook.statuses = {}
            await eventually(lambda: asyncio.sleep(0, len(webhook.notices) == 2))
            assert [notice.get("user") for notice in webhook.notices] == [None, "bob"]
