"""The console in real Chromium. Set SCREENSHOTS to a folder to keep pictures of each state."""

import os
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from playwright.async_api import expect

from tests.support.browser import chromium

DESKTOP, PHONE = {"width": 1360, "height": 900}, {"width": 390, "height": 844}
expect.set_options(timeout=20_000)


@pytest.fixture(name="page")
async def watched_page():
    faults, requests = [], []
    async with chromium() as browser:
        page = await browser.new_page(viewport=DESKTOP)
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        yield page
    assert faults == []
    assert all(url.startswith("http://127.0.0.1:") for url in requests)


@asynccontextmanager
async def touch_screen(page):
    """A phone in the same browser."""
    phone = await page.context.browser.new_page(viewport=PHONE, has_touch=True, is_mobile=True)
    faults = []
    phone.on("pageerror", lambda error: faults.append(str(error)))
    yield phone
    assert faults == []


async def picture(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        await page.screenshot(path=Path(folder) / f"{name}.png")


async def sign_in(page, live, token=None, place=""):
    await page.goto(f"{live.replica.url}/console/#event={live.event}{place}")
    await page.get_by_label("API token").fill(token or live.replica.settings["api_token"])
    await page.get_by_role("button", name="Sign in").click()


async def open_tab(page, name):
    await page.locator("#tabs").get_by_role("link", name=name).click()


async def find(page, part):
    await page.get_by_label("Find a user").fill(part)
    await page.keyboard.press("Enter")


async def decide(page, within, verb):
    await within.get_by_role("button", name=verb).click()
    await page.get_by_label("Note for the log").fill("from the console")
    await page.locator("#decision").get_by_role("button", name=verb.split()[0]).click()
    await expect(page.locator("#decision")).to_be_hidden()
