"""Seeded matches of catches, bans, reinstatements, restarts and removals.

The test keeps its own account of what really happened. After each step, every screen must say the same. Set
SEEDS to play more matches.
"""

import os
import random
from collections import Counter
from dataclasses import dataclass, field

import pytest
from lxml import html
from prometheus_client.parser import text_string_to_metric_families

from tests.service.web.test_report import sections
from tests.support.live import eventually
from tracer_service import ApiError, Client, Detection

STEPS = 36
SEQUELS = {"came-back": "came back with another account", "resumed": "played on after an account was let back in"}


@dataclass
class User:
    name: str
    status: str = "active"
    banned_by: str | None = None
    history: list = field(default_factory=list)

    @property
    def can_watch(self):
        return not self.banned_by and self.status != "disconnected"

    @property
    def state(self):
        return "banned" if self.banned_by else self.status


@dataclass
class Pirate:
    user: User
    feeds: list
    has_sources: bool
    next_segment: int = 200
    is_on_air: bool = True
    effect: str | None = None
    was_disconnected: bool = False
    was_ever_refused: bool = False
    removed: set = field(default_factory=set)


class Match:
    def __init__(self, desk, colleague, seed):
        self.desk, self.api, self.event, self.colleague = desk, desk.api, desk.event, colleague
        self.random, self.pirates, self.added = random.Random(seed), [], {}
        self.restarts = 0
        self.unused = [User(f"{desk.event}-{at}") for at in range(STEPS)]

    def choices(self):
        """Each step that is possible now, as (weight, action, pirate)."""
        yield 3 if len(self.pirates) < 4 else 0, self.catch, None
        yield 0.5 if self.pirates and self.restarts < 2 else 0, self.restart, None
        for each in self.pirates:
            user = each.user
            yield user.status == "suspected", self.confirm, each
            yield user.status != "active", self.reinstate, each
            yield 0.7, self.ban, each
            yield bool(user.banned_by), self.lift, each
            yield 0.6 if each.is_on_air else 1.2, self.stop_or_return, each
            yield 0.5 * each.has_sources, self.remove_or_add_again, each

    async def step(self):
        self.desk.wait(120)
        await self.play()
        weights, *options = zip(*self.choices(), strict=True)
        [(action, pirate)] = self.random.choices(list(zip(*options, strict=True)), weights)
        could_watch = pirate and pirate.user.can_watch
        await action(pirate)
        if could_watch and not pirate.user.can_watch and pirate.is_on_air:
            pirate.is_on_air, pirate.effect = False, "cut-off"
        self.desk.wait(120)
        await self.play()
        return action.__name__

    async def play(self):
        phases = {}
        for each in self.pirates:
            for feed in each.feeds:
                if each.is_on_air and feed not in each.removed:
                    await self.desk.send([Detection(each.next_segment, self.random.randrange(2))], feed)
                if each.has_sources and feed not in each.removed:
                    phases[feed] = "reading" if each.is_on_air else "refused"
            each.next_segment += 1
            each.was_ever_refused |= not each.user.can_watch
            if each.is_on_air and each.was_ever_refused:
                each.effect = "resumed" if each.user.can_watch else "came-back"
        await self.desk.watch(**phases)

    async def catch(self, _):
        user, enforces = self.unused.pop(), self.random.random() < 0.5
        feeds = [f"tv{len(self.pirates)}{letter}" for letter in "ab"[: self.random.randint(1, 2)]]
        self.pirates.append(pirate := Pirate(user, feeds, self.random.random() < 0.7))
        await self.api.change_event(self.event, mode="enforce" if enforces else "observe")
        for feed in feeds if pirate.has_sources else ():
            await self.api.add_source(self.event, f"https://pirate.example/{feed}", feed)
            await self.desk.watch(**{feed: "reading"})
            self.added[feed] = (await self.desk.sources())[feed]["added"]
        await self.desk.send(copies := await self.desk.copies(user.name, 0, 150), feeds[0])
        caught_at = (await self.api.user(self.event, user.name))["finding"]["segment"]
        # The second address has a finding of its own, or stops just short of one.
        for feed in feeds[1:]:
            await self.desk.send(copies[: self.random.choice([150, caught_at - 2])], feed)
        user.status = "disconnected" if enforces else "suspected"
        user.history.append((user.status, None))
        if enforces:
            pirate.is_on_air, pirate.effect, pirate.was_disconnected = False, "cut-off", True

    async def restart(self, _):
        self.restarts += 1
        self.desk.restart()

    async def confirm(self, pirate):
        await self.api.confirm(self.event, pirate.user.name)
        pirate.user.status, pirate.was_disconnected = "disconnected", True
        pirate.user.history.append(("disconnected", "(admin token)"))

    async def reinstate(self, pirate):
        user = pirate.user
        outcome = await self.api.reinstate(self.event, user.name, reissue=self.random.random() < 0.5)
        user.history.append(("dismissed" if user.status == "suspected" else "reinstated", "(admin token)"))
        user.status = "active"
        assert outcome["state"] == user.state

    async def ban(self, pirate):
        user = pirate.user
        api, name = self.random.choice([(self.api, "(admin token)"), self.colleague])
        assert (await api.ban(user.name))["changed"] == (not user.banned_by)
        if not user.banned_by:
            user.banned_by = name
            user.history.append(("banned", name))

    async def lift(self, pirate):
        await self.colleague[0].lift_ban(pirate.user.name)
        pirate.user.banned_by = None
        pirate.user.history.append(("ban-lifted", self.colleague[1]))

    async def stop_or_return(self, pirate):
        pirate.is_on_air = not pirate.is_on_air

    async def remove_or_add_again(self, pirate):
        feed = self.random.choice(pirate.feeds)
        await self.api.remove_source(self.event, feed)
        # The last address is added again at once, so that somebody always knows what the pirate does.
        if feed == pirate.feeds[0] or self.random.random() < 0.5:
            assert (await self.api.add_source(self.event, f"https://pirate.example/{feed}", feed))["feed"] == feed
            pirate.removed.discard(feed)
        else:
            pirate.removed.add(feed)

    async def check_users(self):
        desk = self.desk
        cases = [*(await desk.get("/suspects"))["cases"], *(await desk.get("/disconnects"))["cases"]]
        standings = await self.api.standings(self.event)
        for pirate in self.pirates:
            user = pirate.user
            history, account = await self.api.history(self.event, user.name), await self.api.account(user.name)
            found = (await desk.get("/search", q=user.name))["users"]
            listed = [each for each in (*cases, *standings, *found) if each["user"] == user.name]
            assert {each["state"] for each in (history, *account["events"], *listed)} == {user.state}
            assert set((await desk.get(f"/feeds/{pirate.feeds[0]}"))["states"].values()) <= {user.state}
            assert [(each["what"], each["by"]) for each in history["entries"]] == user.history
            if user.can_watch:
                await self.api.token(self.event, user.name)
            else:
                with pytest.raises(ApiError, match=f"is {user.state}"):
                    await self.api.token(self.event, user.name)
        banned = {each.user.name: each.user.banned_by for each in self.pirates if each.user.banned_by}
        assert {each["user"]: each["by"] for each in await self.api.bans()} == banned

    async def check_feeds_and_alerts(self):
        desk, sources = self.desk, await self.desk.sources()
        rows = {each["feed"]: each for each in (await desk.get("/feed-table"))["feeds"]}
        assert sources.keys() == self.added.keys() - {feed for each in self.pirates for feed in each.removed}
        silent = set()
        for pirate in self.pirates:
            for feed in set(pirate.feeds) - pirate.removed:
                first = pirate.feeds[0]
                assert (rows[feed]["effect"], rows[feed]["same_as"] or feed) == (pirate.effect, first), feed
                silent |= {feed} if not pirate.is_on_air and pirate.effect != "cut-off" else set()
                if source := sources.get(feed):
                    dark = "cut-off" if pirate.effect == "cut-off" else "gone-dark"
                    assert source["state"] == ("reading" if pirate.is_on_air else dark)
                    assert (source["added"], source["came_back"]) == (self.added[feed], pirate.effect == "came-back")
                    assert source["restream"]["accounts"] == [{"user": pirate.user.name, "state": pirate.user.state}]
        families = text_string_to_metric_families((await desk.http.get("/metrics")).text)
        samples = [each.labels for family in families if family.name == "tracer_condition" for each in family.samples]
        alerts = [each for each in samples if each["event"] == self.event]
        assert {each["feed"] for each in alerts if each["condition"] == "TracerDetectorSilent"} == silent
        needs = {each["alert"]: each for each in (await self.api.overview(self.event))["needs"]}
        suspects = any(each.user.status == "suspected" for each in self.pirates)
        expected = {"TracerDetectorSilent"} if silent else set()
        assert (
            needs.keys()
            == {each["condition"] for each in alerts}
            == expected | ({"TracerSuspectsWaiting"} if suspects else set())
        )
        if need := needs.get("TracerDetectorSilent"):
            assert need["text"].startswith(f"{len(silent)} feed")
            assert {
                each["feed"] for each in (await desk.get("/feed-table", show=need["place"]["show"]))["feeds"]
            } == silent

    async def check_report(self):
        page = await self.api.report(self.event)
        under, headings = sections(page), html.fromstring(page).xpath("//div[@class='feed']")
        assert [each.xpath("string(.//h3)") for each in headings] == [
            ", ".join(each.feeds) for each in sorted(self.pirates, key=lambda each: not each.was_disconnected)
        ]
        for pirate in (each for each in self.pirates if each.was_disconnected):
            [heading] = (each for each in headings if each.xpath("string(.//h3)").startswith(pirate.feeds[0]))
            told = heading.getnext().text_content()
            assert pirate.user.name in told
            assert all(words not in told for effect, words in SEQUELS.items() if effect != pirate.effect)
        assert all(f"https://pirate.example/{feed}" in page for feed in self.added)
        happened = Counter(what for each in self.pirates for what, _ in each.user.history)
        words = {"disconnected": "cut off", "reinstated": "reinstated", "banned": "banned"}
        for what, count in {"Ban lifted": happened["ban-lifted"], "Address reported": len(self.added)}.items():
            assert under["Timeline"].count(what) == count
        for what, word in words.items():
            assert under["Timeline"].count(f"Account {word}") == happened[what]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 2))))
async def test_every_screen_tells_what_happened(desk, seed):
    token = (await desk.api.add_operator(name := f"ann-{desk.event}", "operator"))["token"]
    async with Client(desk.replica.url, token) as colleague:
        match, done = Match(desk, (colleague, name), seed), []
        await desk.create([each.name for each in match.unused], delay_segments=0, max_feeds=20)

        async def agree():
            """The feeds are read again about once a second, so an answer may be out of date for that long."""
            try:
                await match.check_feeds_and_alerts()
            except AssertionError as error:
                return faults.append(error)
            return True

        for _ in range(STEPS):
            done.append(await match.step())
            faults = []
            try:
                await eventually(agree, 5)
            except AssertionError:
                raise AssertionError(f"after {done}") from faults[-1]
            await match.check_users()
            await match.check_report()
