import pytest

from tracer_service import ApiError, Detection, verify


async def test_observe_mode_reports_and_waits_for_confirmation(live):
    await live.create(mode="observe", delay_segments=10)
    async with live.hearing("suspects") as suspects, live.hearing("disconnects") as disconnects:
        view = await live.restream("mallory")
        [suspicion] = await suspects(1)
        user = await live.api.user(live.event, "mallory")
        assert (view["tainted"], user["status"], user["suspected"]) == (0, "active", True)
        assert await live.api.accusations(live.event) == await live.api.revocations(live.event) == []
        with pytest.raises(ApiError, match="not a suspect"):
            await live.api.confirm(live.event, "alice")
        await live.api.confirm(live.event, "mallory", "checked the evidence")
        [disconnect] = await disconnects(1)
    assert (disconnect["cause"], disconnect["score"]) == ("confirmed", suspicion["score"])
    assert (await live.send([Detection(segment, 0) for segment in range(300, 320)]))["tainted"] == 10
    assert (await live.api.replay_log(live.event, "tv"))["agrees_with_record"]


@pytest.mark.parametrize("scheme", ["wald", "universal"])
async def test_old_evidence_alone_does_not_cut_off_a_reinstated_user(live, scheme):
    await live.create(scheme=scheme)
    copies = await live.copies("mallory", 0, 700)
    await live.send(copies[:300], "one")
    await live.send(copies[:300], "two")
    async with live.hearing("reinstatements") as heard:
        await live.api.reinstate(live.event, "mallory", "a stolen password")
        [notice] = await heard(1)
    assert (notice["user"], notice["note"], notice["sequence"]) == ("mallory", "a stolen password", 2)
    assert (await live.api.user(live.event, "mallory"))["scores"] == {"one": 0, "two": 0}
    assert verify(await live.api.evidence(live.event, "mallory")).feed == "one"
    for feed in ("one", "two"):
        assert (await live.send(copies[300:302], feed))["accused"] == []
    assert await live.status("mallory") == "active"

    await live.send(copies[302:], "two")
    first, second = await live.api.accusations(live.event)
    assert first["id"] != second["id"]
    assert verify(await live.api.evidence(live.event, "mallory")).feed == second["feed"] == "two"
    assert (await live.api.replay_log(live.event, "two"))["agrees_with_record"]


async def test_a_manual_disconnect_is_published_once_logged_and_undone(live):
    await live.create()
    async with live.hearing("disconnects") as heard:
        for _ in range(2):
            standing = await live.api.disconnect(live.event, "bob", "chargeback")
        [notice] = await heard(1)
    assert (notice["cause"], notice["feed"]) == ("manual", None)
    assert await live.api.revocations(live.event) == [standing["revocation_id"]]
    for _ in range(2):
        await live.api.reinstate(live.event, "bob")
    assert await live.api.revocations(live.event) == []
    assert await live.api.pattern(live.event, "bob")
    assert [each["type"] for each in await live.api.notices(live.event)] == ["creation", "disconnect", "reinstatement"]
    assert notice["id"] in live.replica.log.read_text()
