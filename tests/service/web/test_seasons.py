"""From one match to the next: histories, bans, and the roster's leavers."""

import pytest

from tracer_service import ApiError


async def refusal(live, event, user):
    with pytest.raises(ApiError) as refused:
        await live.api.token(event, user)
    assert (await live.http.get(f"/v1/events/{event}/users/{user}/pattern")).status_code == refused.value.status == 403
    return str(refused.value)


async def revoked(live):
    return await live.api.revocations(live.event)


async def test_a_ban_stops_present_tokens_and_holds_in_later_events_until_it_is_lifted(live):
    user, later = f"Zoë-{live.event}", f"{live.event}-later"
    await live.create([user, "bob"])
    old = (await live.api.token(live.event, user))["revocation_id"]
    await live.restream(user)
    await live.api.reinstate(live.event, user)
    assert live.cli("bans", "add", user, "--note", "second time").returncode == 0
    assert (await revoked(live), "is banned" in await refusal(live, live.event, user)) == ([old], True)
    await live.api.create_event(later, {"users": 10, "enrolment": "on-token"})
    assert "is banned" in await refusal(live, later, user)
    assert [each.get("status") for each in await live.api.tokens(later, [user, "bob"])] == [403, None]

    account = live.cli_json("users", "history", user)
    assert (account["ban"]["note"], account["ban"]["by"]) == ("second time", "(admin token)")
    assert [each["type"] for each in account["events"][0]["notices"]] == ["disconnect", "reinstatement", "reissue"]
    found = (await live.http.get("/v1/search", params={"q": f" ZOE-{live.event}\u200b"})).json()["users"]
    assert found == [
        {"user": user, "banned": True, "events": [{"event": live.event, "state": "banned", "status": "active"}]}
    ]

    assert live.cli("bans", "lift", user).returncode == 0
    assert "is not banned" in live.cli("bans", "lift", user).stderr
    assert (await live.api.token(live.event, user))["revocation_id"] != old
    assert await live.api.token(later, user)
    await live.api.delete_event(later, force=True)


async def test_a_search_of_the_roster_ignores_accents_case_and_spaces(live):
    await live.create(["zoë@x.org", "Ann Lee", "ZOE-2", "bob"])
    for part, users in {
        "zoe": ["zoë@x.org", "ZOE-2"],
        " bob ": ["bob"],
        "annlee": ["Ann Lee"],
        "Zoë-": ["ZOE-2"],
    }.items():
        found = (await live.http.get(live.path("/search"), params={"q": part})).json()["users"]
        assert [each["user"] for each in found] == users


@pytest.mark.slow
async def test_leavers_lose_their_tokens_keep_their_rows_and_are_never_listed_as_accused(live):
    everyone = [f"u{at}" for at in range(40)]
    await live.create(everyone)
    old = await live.api.token(live.event, "u0")

    def sync(users, *options):
        return live.cli("roster", "sync", live.event, "-", *options, stdin="user\n" + "\n".join(users))

    assert "u0" in sync([*everyone[1:], "new"], "--dry-run").stdout
    cut_short = sync([*everyone[:20], "new"])
    assert (cut_short.returncode, "20 of 40 subscribers would lose access" in cut_short.stderr) == (1, True)
    assert (await revoked(live), (await live.api.event(live.event))["enrolled"]) == ([], 40)

    assert sync([*everyone[1:], "new"]).returncode == 0
    assert await revoked(live) == [old["revocation_id"]]
    assert "no longer a subscriber" in await refusal(live, live.event, "u0")
    assert (await live.api.user(live.event, "new"))["row"] == 40
    described = await live.api.event(live.event)
    assert (await live.api.standings(live.event), described["disconnected"], described["accusations"]) == ([], 0, 0)

    assert sync(everyone[:20], "--yes").returncode == 0
    assert sorted(await live.api.leavers(live.event)) == sorted([*everyone[20:], "new"])
    assert (await live.api.token(live.event, "u0"))["revocation_id"] not in await revoked(live)
    assert (await live.api.user(live.event, "u0"))["row"] == 0
    assert await live.api.enrol(live.event, ["u39"]) == 1
    assert await live.api.token(live.event, "u39")
