import math

import pytest

from tests.support.codes import drawn_code, npz
from tracer_service import ApiError, Detection, verify
from tracer_service.tracing.code.supplied import MatrixCode

ODD_IDS = [
    "007",
    "7",
    "a@b.example",
    "a/b",
    "a/pattern",
    "with space",
    "Zoë",
    "100%",
    "%2F",
    "..",
    "?x#y",
    "{tag}",
    "<b>",
]


async def test_creating_is_idempotent_and_other_settings_conflict(live):
    async with live.hearing("created") as heard:
        first = await live.http.put(live.path(), json={"users": 1000})
        [published] = await heard(1)
    again = await live.http.put(live.path(), json={"users": 1000, "epsilon": 0.001})
    other = await live.http.put(live.path(), json={"users": 1000, "epsilon": 0.01})
    assert (first.status_code, again.status_code, other.status_code) == (201, 200, 409)
    assert "epsilon" in other.json()["detail"]
    described = await live.api.event(live.event)
    assert described["threshold"] == pytest.approx(math.log(1000 * 16 / 0.001))
    assert (described["scheme"], described["bound"]) == ("universal", "proven")
    assert described["commitment"] == first.json()["commitment"] == published["commitment"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("{}", "users"),
        ("{", "not valid JSON"),
        ('{"users": 10, "epsilom": 0.1}', "epsilom"),
        ('{"users": 10, "epsilon": NaN}', "epsilon must be"),
        ('{"users": 10, "scheme": "\\ud800"}', "scheme must be"),
        ('{"users": 4000000000}', "memory limit"),
    ],
)
async def test_bad_settings_are_refused_with_their_cause(live, body, cause):
    reply = await live.http.put(live.path(), content=body)
    assert (reply.status_code, cause in reply.json()["detail"]) == (422, True)
    assert (await live.http.get(live.path())).status_code == 404


async def test_a_name_that_would_break_a_topic_is_refused(live):
    for name in ("a/b", "a+", "x" * 65):
        with pytest.raises(ApiError, match="an event name is"):
            await live.api.create_event(name, {"users": 1})


async def test_enrolment_is_idempotent_and_all_or_nothing(live):
    await live.create(enrol=["a", "b", "a"], users=100_002)
    pattern = await live.api.pattern(live.event, "b")
    crowd = [str(number) for number in range(100_001)]
    assert (await live.http.post(live.path("/users"), json={"users": crowd})).status_code == 422
    assert (await live.http.post(live.path("/users"), json={"users": [7]})).status_code == 422
    assert await live.api.enrol(live.event, ["b", "c"]) == 1
    assert (await live.http.post(live.path("/users"), json={"users": crowd[1:]})).status_code == 409
    assert (await live.api.event(live.event))["enrolled"] == 3
    assert (await live.http.post(live.path("/users"), json={"users": ["a", *crowd[2:]]})).json()["added"] == 99_999
    assert await live.api.pattern(live.event, "b") == pattern


async def test_ids_stay_text_in_every_route(live):
    await live.create(enrol=ODD_IDS, epsilon=1e-9)
    for row, user in enumerate(ODD_IDS):
        assert (await live.api.token(live.event, user))["token"]
        assert (await live.restream(user, 200 * row, 200))["accused"] == ODD_IDS[: row + 1]
        assert (await live.api.user(live.event, user))["row"] == row
        assert (await live.api.evidence(live.event, user))["user"] == user
    for user in ODD_IDS:
        assert (await live.api.reinstate(live.event, user))["user"] == user


async def test_windows_and_missing_things(live):
    await live.create()
    whole = await live.api.pattern(live.event, "bob", 0, 32_768)
    assert await live.api.pattern(live.event, "bob", 30_000, 5) == whole[30_000:30_005]
    expected = {
        "/users/bob/pattern?count=32769": 422,
        "/users/bob/pattern?start=-1": 422,
        "/users/bob/token?count=100": 422,
        "/users/nobody": 404,
        "/users/bob/evidence": 404,
        "/feeds/tv": 404,
        "/key": 409,
    }
    assert {path: (await live.http.get(live.path(path))).status_code for path in expected} == expected


async def test_an_oversized_body_is_refused(live):
    await live.create()

    async def endless():
        for _ in range(66):
            yield b" " * (1 << 20)

    assert (await live.http.post(live.path("/users"), content=endless())).status_code == 413


async def test_closing_keeps_results_and_deleting_frees_the_name(live):
    await live.create()
    pattern = await live.api.pattern(live.event, "bob")
    await live.restream("mallory")
    await live.api.close_event(live.event)
    with pytest.raises(ApiError, match="closed"):
        await live.api.enrol(live.event, ["late"])
    assert await live.status("mallory") == "disconnected"
    assert live.event in [each["event"] for each in await live.api.events() if each["closed"]]
    await live.api.delete_event(live.event)
    assert live.event not in [each["event"] for each in await live.api.events()]
    await live.create()
    assert await live.api.pattern(live.event, "bob") != pattern
    assert (await live.restream("carol"))["accused"] == ["carol"]
    assert await live.status("mallory") == "active"


@pytest.mark.slow
async def test_accusations_are_paged_past_a_thousand(live):
    users = [str(number) for number in range(1003)]
    await live.create(enrol=users, users=1003)
    for user in users:
        await live.api.disconnect(live.event, user)
    page = (await live.http.get(live.path("/accusations"))).json()
    assert (len(page["accusations"]), page["next"]) == (1000, 1000)
    assert [each["user"] for each in await live.api.accusations(live.event)] == users


@pytest.mark.parametrize("scheme", ["wald", "universal"])
async def test_a_supplied_code_is_traced_until_it_runs_out(live, scheme):
    matrix, biases = drawn_code()
    content = npz(code=matrix, biases=biases)
    described = await live.api.create_event(live.event, {"scheme": scheme, "max_colluders": 2}, content)
    assert (described["users"], described["code_length"], described["bound"]) == (203, 400, "conditional")
    await live.api.enrol(live.event, ["alice", "mallory"])
    assert await live.api.pattern(live.event, "mallory", 0, 400) == matrix[1].tolist()
    assert (await live.restream("mallory", 0, 400))["accused"] == ["mallory"]
    assert verify(await live.api.evidence(live.event, "mallory"), MatrixCode.from_npz(content)).symbols_checked
    with pytest.raises(ApiError, match="run out"):
        await live.api.pattern(live.event, "alice", 399, 2)
    async with live.hearing("rejected") as heard:
        await live.detector.publish("tv", [Detection(400, 1)])
        assert "run out" in (await heard(1))[0]["cause"]
    with pytest.raises(ApiError, match="another code"):
        await live.api.create_event(live.event, described["settings"], npz(code=matrix[::-1], biases=biases))


async def test_an_acquitted_user_shows_as_such_and_keeps_watching(live):
    await live.create(scheme="wald-two-sided")
    await live.restream("mallory", count=1500)
    assert (await live.api.user(live.event, "alice"))["acquitted"] == ["tv"]
    assert await live.status("alice") == "active"
