"""Finding the user behind a leaked link."""

import time
from urllib.parse import quote

import pytest
from playwright.async_api import expect

from tests.service.web.browsing import find, sign_in
from tracer_service import ApiError
from tracer_service.protocol.tokens import TokenIssuer


async def test_a_token_a_link_and_an_id_name_their_user_before_and_after_a_reissue(live):
    await live.create()
    old = await live.api.token(live.event, "carol", count=32_768)
    await live.api.reissue(live.event, "carol")
    new, other = await live.api.token(live.event, "carol", kind="session"), await live.api.token(live.event, "bob")
    link = f"https://edge.example/wmt:{new['token']}/{live.event}/master.m3u8"
    without_row = TokenIssuer("old", 1, bytes(32), bytes(32), None).issue(live.event, other["revocation_id"], {}, 0, 1)
    for text, expected in {
        old["token"]: ("carol", True),
        old["revocation_id"]: ("carol", True),
        new["revocation_id"]: ("carol", False),
        f"https://pirate.example/play?url={quote(link, safe='')}&x=1": ("carol", False),
        f" {other['revocation_id'].upper()}\n": ("bob", False),
        without_row: ("bob", False),
    }.items():
        headers = {"Authorization": f"Bearer {live.replica.settings['read_token']}"}
        reply = (await live.http.post(live.path("/whose"), json={"text": text}, headers=headers)).json()
        assert (reply["user"], reply["reissued"]) == expected
    assert live.cli_json("users", "whose", live.event, link)["user"] == "carol"
    assert live.cli_json("users", "whose", live.event, link)["expires"] == new["expires"]
    expires = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(new["expires"]))
    assert expires in live.cli("users", "whose", live.event, link).stdout


async def test_text_that_names_nobody_gets_the_reason(live):
    await live.create()
    token = (await live.api.token(live.event, "alice"))["token"]
    elsewhere = TokenIssuer("1", 1, bytes(32), bytes(32), None).issue("semi", "0" * 32, {}, 0, 1)
    for text, cause in {token[:90]: "no whole token", "0" * 32: "no user", elsewhere: "for event 'semi'"}.items():
        with pytest.raises(ApiError, match=cause):
            await live.api.whose(live.event, text)
    await live.api.delete_event(live.event, force=True)
    await live.create()
    with pytest.raises(ApiError, match="no user"):
        await live.api.whose(live.event, token)


@pytest.mark.slow
async def test_the_consoles_search_opens_the_user_of_a_link_or_an_id(page, live):
    await live.create()
    await sign_in(page, live)
    for user, field in (("bob", "token"), ("carol", "revocation_id")):
        text = (await live.api.token(live.event, user))[field]
        await find(page, f"https://edge.example/{text}/{live.event}/a.m3u8" if field == "token" else text)
        await expect(page.locator("#user-title")).to_have_text(user)
        assert text not in page.url
        await page.locator("#user").get_by_role("button", name="Close").click()
        await expect(page.locator("#user")).to_be_hidden()
