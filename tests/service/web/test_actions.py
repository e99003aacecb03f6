"""An operator acts on what they saw, and hears when nothing changed."""

import asyncio

import pytest

from tracer_service import ApiError


async def test_an_action_on_a_status_that_has_changed_is_refused(live):
    api, event = live.api, live.event
    await live.create(mode="observe")
    await live.restream("mallory", count=150)
    with pytest.raises(ApiError, match="'mallory' is suspected, not active"):
        await api.disconnect(event, "mallory", expect="active")
    assert (await api.confirm(event, "mallory", expect="suspected"))["changed"]
    before = await api.notices(event)

    for action in (api.reinstate, api.confirm, api.disconnect):
        with pytest.raises(ApiError, match="'mallory' is disconnected, not suspected") as refusal:
            await action(event, "mallory", "a dialog that was left open", expect="suspected")
        assert refusal.value.status == 409
    assert list((await api.confirm_many(event, ["mallory"], expect="suspected"))["refused"]) == ["mallory"]
    assert (await api.confirm_many(event, ["mallory"]))["unchanged"] == ["mallory"]
    assert live.cli("users", "reinstate", event, "mallory", "--expect", "suspected").returncode == 1
    assert await api.notices(event) == before


async def test_a_status_that_changed_and_changed_back_is_told_by_its_sequence(live):
    api, event = live.api, live.event
    await live.create()
    await api.disconnect(event, "bob")
    [seen] = (await api.disconnects(event))["cases"]
    await api.reinstate(event, "bob")
    latest = await api.disconnect(event, "bob", "for another reason")
    with pytest.raises(ApiError, match="has changed since"):
        await api.reinstate(event, "bob", expect="disconnected", expect_sequence=seen["user_sequence"])
    assert (await api.search(event, "bob"))["users"][0]["user_sequence"] == latest["user_sequence"]
    assert (await api.reinstate(event, "bob", expect_sequence=latest["user_sequence"]))["changed"]


async def test_of_several_reinstatements_one_counts_and_the_others_say_so(live):
    await live.create()
    await live.api.disconnect(live.event, "bob")
    replies = await asyncio.gather(*(live.api.reinstate(live.event, "bob", f"reason {at}") for at in range(4)))
    [counted] = [at for at, reply in enumerate(replies) if reply["changed"]]
    assert (await live.api.notices(live.event))[-1]["note"] == f"reason {counted}"
    assert all("note was not stored" in reply["detail"] for reply in replies if not reply["changed"])
    repeated = live.cli("users", "reinstate", live.event, "bob", "--note", "late")
    assert (repeated.returncode, "nothing was changed" in repeated.stderr) == (0, True)


async def test_settings_change_only_if_they_are_as_the_operator_saw_them(live):
    await live.create(mode="observe")
    seen = {"mode": "observe", "users": 100, "retention_hours": None}
    await live.api.change_event(live.event, mode="enforce", expect=seen)
    for change in ({"delay_segments": 5}, {"mode": "enforce"}):
        with pytest.raises(ApiError, match=r"mode .* is enforce, not observe"):
            await live.api.change_event(live.event, **change, expect=seen)
    assert live.cli("events", "set", live.event, "--users", 200, "--expect", "mode=observe").returncode == 1
    assert len((await live.api.event(live.event))["changes"]) == 1
    expected = ["--expect", "mode=enforce", "--expect", "max-feeds=16"]
    assert live.cli_json("events", "set", live.event, "--users", 200, *expected)["users"] == 200


async def test_a_reissue_revokes_the_old_id_for_good_and_leaves_the_status(live):
    api, event = live.api, live.event
    await live.create()
    first, pattern = (await api.token(event, "bob"))["revocation_id"], await api.pattern(event, "bob")
    async with live.hearing("reissues") as heard:
        second = live.cli_json("users", "reissue", event, "bob", "--note", "a lost phone")["revocation_id"]
        [notice] = await heard(1)
    assert (notice["old_revocation_id"], notice["revocation_id"], notice["note"]) == (first, second, "a lost phone")
    assert (await api.token(event, "bob"))["revocation_id"] == second != first
    assert (await api.revocations(event), (await api.event(event))["disconnected"]) == ([first], 0)
    assert (await api.standings(event), await api.pattern(event, "bob")) == ([], pattern)

    await api.disconnect(event, "bob")
    third = (await api.reissue(event, "bob"))["revocation_id"]
    assert (await api.search(event, "bob"))["users"][0]["status"] == "disconnected"
    assert (await api.event(event))["disconnected"] == 1
    await api.reinstate(event, "bob")
    assert set(await api.revocations(event)) == {first, second}

    await api.disconnect(event, "bob")
    fourth = live.cli_json("users", "reinstate", event, "bob", "--reissue")["revocation_id"]
    notice = (await api.notices(event))[-1]
    assert (notice["type"], notice["old_revocation_id"], notice["revocation_id"]) == ("reinstatement", third, fourth)
    # A colleague's plain reinstatement may have come first, and the old tokens must stop all the same.
    assert (await api.reinstate(event, "bob", reissue=True))["changed"]
    assert set(await api.revocations(event)) == {first, second, third, fourth}
    assert (await api.event(event))["disconnected"] == 0
