"""Changing an event while it runs."""

import pytest

from tests.support.codes import drawn_code, npz
from tests.support.live import USERS, eventually
from tracer_service import ApiError, Detection, verify


async def patch(live, status=200, **settings):
    reply = await live.http.patch(live.path(), json=settings)
    assert reply.status_code == status, reply.text
    return reply.json()


async def refusal(live, reason):
    async def listed():
        return next((each for each in (await live.api.event(live.event))["refusals"] if each["reason"] == reason), None)

    return await eventually(listed)


async def test_a_full_event_says_how_to_grow_and_then_traces_new_rows_on_new_feeds(live):
    created = await live.create(users=4, max_feeds=1)
    before = await live.api.pattern(live.event, "alice", 0, 500)
    await live.restream("mallory", count=100)
    with pytest.raises(ApiError, match=f"tracer events set {live.event} --users 8"):
        await live.api.enrol(live.event, ["dave"])
    await live.detector.publish("second", [Detection(0, 1)])
    assert f"tracer events set {live.event} --max-feeds 2" in (await refusal(live, "too_many_feeds"))["cause"]
    assert len((await live.api.event(live.event))["warnings"]) == 2

    grown = await patch(live, users=500_000, max_feeds=3)
    assert (grown["users"], grown["max_feeds"], grown["warnings"]) == (500_000, 3, [])
    assert all(grown[name] == created[name] for name in ("epsilon", "threshold", "commitment", "settings"))
    assert await patch(live, users=500_000) == grown
    await live.create(users=4, max_feeds=1, enrol=[*map(str, range(200)), "dave"])
    assert await live.api.pattern(live.event, "alice", 0, 500) == before
    assert (await live.restream("dave", 100, 200, "second"))["accused"] == ["dave"]
    assert (await live.restream("199", 100, 200))["accused"] == ["mallory", "199"]
    for feed in ("tv", "second"):
        assert (await live.api.replay_log(live.event, feed))["agrees_with_record"]

    await live.api.close_event(live.event)
    backup = b"".join([chunk async for chunk in live.api.backup(live.event)])
    await live.api.delete_event(live.event)
    assert (await live.api.restore(backup))["enrolled"] == 205
    for user in ("mallory", "dave"):
        checked = verify(await live.api.evidence(live.event, user), await live.api.key(live.event))
        assert checked.commitment == created["commitment"]


@pytest.mark.parametrize("scheme", [{"scheme": "wald"}, {"revision": 1}, {}], ids=str)
async def test_the_mode_and_the_delay_change_under_any_scheme_and_suspects_go_on_waiting(live, scheme):
    await live.create(mode="observe", **scheme)
    await live.restream("mallory", count=300)
    changed = await patch(live, mode="enforce", delay_segments=7)
    assert [each["settings"] for each in changed["changes"]] == [{"mode": "enforce", "delay_segments": 7}]
    assert (await live.restream("bob", 300, 300, "other"))["tainted"] == 7
    await patch(live, mode="observe")
    await live.restream("carol", 600, 300, "third")
    standings = {each["user"]: (each["status"], each["suspected"]) for each in await live.api.standings(live.event)}
    assert standings == {"mallory": ("active", True), "bob": ("disconnected", False), "carol": ("active", True)}
    assert (await live.api.replay_log(live.event, "other"))["agrees_with_record"]


async def test_what_cannot_change_is_refused_with_the_reason_and_changes_nothing(live):
    await live.create(revision=1)
    for settings, reason in [
        ({"users": 50}, "can only go up"),
        ({"mode": "observe", "max_feeds": 17}, "only revision 2"),
        ({"epsilon": 0.5}, "fixed at creation"),
    ]:
        assert reason in (await patch(live, 409, **settings))["detail"]
    for settings in ({"mode": "loud"}, {"users": None}, {"colour": 1}):
        await patch(live, 422, **settings)
    await live.api.close_event(live.event)
    assert "closed" in (await patch(live, 409, mode="observe"))["detail"]
    assert (await live.api.event(live.event))["changes"] == []


async def test_rows_cannot_be_added_to_a_supplied_code_or_past_the_memory_limit(live):
    code, biases = drawn_code()
    await live.api.create_event(live.event, {}, npz(code=code, biases=biases))
    assert "supplied code" in (await patch(live, 409, users=1000))["detail"]
    await live.api.delete_event(live.event)
    await live.create()
    assert "memory limit" in (await patch(live, 422, users=2**32))["detail"]


async def test_viewers_are_enrolled_as_they_ask_for_tokens_while_there_is_room(live):
    await live.create(users=3, enrolment="on-token", enrol=[])
    assert (await live.http.get(live.path("/users/alice/token"))).status_code == 200
    assert (await live.http.get(live.path("/users/a%00b/token"))).status_code == 404
    assert (await live.http.get(live.path("/users/bob"))).status_code == 404
    tokens = (await live.http.post(live.path("/tokens"), json={"users": USERS})).json()["tokens"]
    assert [each.get("status") for each in tokens] == [None, None, None, 409]
    assert "--users 6" in tokens[-1]["error"]
    await patch(live, users=6)
    assert (await live.restream("mallory"))["accused"] == ["mallory"]
    assert (await live.http.get(live.path("/users/mallory/token"))).status_code == 403


async def test_a_retired_feed_stays_readable_and_refuses_detections(live):
    await live.create()
    await live.restream("mallory")
    retired = (await live.http.post(live.path("/feeds/tv/retire"))).json()
    assert (bool(retired["retired"]), retired["accused"]) == (True, ["mallory"])
    assert (await live.http.post(live.path("/feeds/tv/retire"))).json()["retired"] == retired["retired"]
    assert (await live.http.post(live.path("/feeds/unknown/retire"))).status_code == 404
    await live.detector.publish("tv", [Detection(900, 1), Detection(901, 1)])
    assert (await refusal(live, "retired_feed"))["count"] == 2

    async def let_go():
        gone = live.replica.metric("tracer_backlog_detections", event=live.event) is None
        return gone and (await live.api.feed(live.event, "tv"))["owner"] is None

    await eventually(let_go)
    assert verify(await live.api.evidence(live.event, "mallory")).user == "mallory"


async def test_an_unmarked_stream_shows_until_it_is_marked_again(live):
    await live.create()

    async def shows(expected):
        described = await live.api.event(live.event)
        found = bool(described["unmarked_since"]), len(described["warnings"])
        return (
            found == (expected, expected)
            and live.replica.metric("tracer_stream_unmarked", event=live.event) == expected
        )

    for unmarked in (True, False):
        await live.detector.report_head(5, unmarked)
        await eventually(lambda unmarked=unmarked: shows(unmarked))


async def test_a_flood_of_refusals_is_bounded_in_the_store_and_the_log(live):
    await live.create(max_feeds=1)
    for feed in range(300):
        await live.detector.publish(f"feed-{feed}", [Detection(0, 1)])

    async def last_is_listed():
        listed = (await live.api.event(live.event))["refusals"]
        return listed and listed[0]["feed"] == "feed-299" and listed

    assert len(await eventually(last_is_listed)) == 50
    assert 0 < live.replica.log.read_text().count(f"tracer events set {live.event}") <= 100
