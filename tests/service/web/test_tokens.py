import asyncio
import base64

import cbor2
import pytest

from tests.support.codes import drawn_code, npz


def claims(reply):
    return cbor2.loads(cbor2.loads(base64.urlsafe_b64decode(reply["token"] + "==")).value[2])


async def test_the_default_window_follows_the_head(live):
    await live.create()
    reply = await live.api.token(live.event, "alice")
    assert (reply["start"], reply["count"], reply["head"]) == (0, 4096, None)
    for head, start in {3071: 0, 3072: 2048, 900_005_988: 900_004_964}.items():
        await live.move_head(head)
        reply = (await live.http.get(live.path("/users/alice/token"))).json()
        assert (reply["start"], claims(reply)[-70_000], reply["head"]) == (start, start, head)
        assert reply["expires"] - claims(reply)[6] == int(0.9 * 2 * (start + 4095 - head))
    assert (await live.api.token(live.event, "alice", count=64))["start"] == 900_005_972
    assert (await live.api.token(live.event, "alice", 0))["start"] == 0
    assert live.cli_json("users", "token", live.event, "alice")["start"] == 900_004_964
    bits = (await live.http.get(live.path("/users/alice/pattern"))).json()["bits"]
    assert list(map(int, bits)) == await live.api.pattern(live.event, "alice", 0)


async def test_a_supplied_codes_window_stops_at_its_end_and_it_has_no_session_tokens(live):
    code, biases = drawn_code(10, 80)
    await live.api.create_event(live.event, {}, npz(code=code, biases=biases))
    await live.api.enrol(live.event, ["alice"])
    await live.move_head(70)
    assert (await live.api.token(live.event, "alice", count=64))["start"] == 16
    reply = await live.http.get(live.path("/users/alice/token?kind=session"))
    assert (reply.status_code, "supplied code" in reply.json()["detail"]) == (422, True)


async def test_a_session_token_has_no_window_and_lasts_a_day(live):
    await live.create()
    reply = await live.api.token(live.event, "alice", kind="session")
    assert (reply["start"], reply["count"], reply["expires"] - claims(reply)[6]) == (None, None, 86_400)
    assert not {302, 304} & claims(reply).keys()
    refused = await live.http.get(live.path("/users/alice/token?kind=session&start=5"))
    assert (refused.status_code, "no window" in refused.json()["detail"]) == (422, True)


@pytest.mark.parametrize("options", [{}, {"start": 64, "count": 32}, {"kind": "session"}])
async def test_tokens_in_bulk_come_in_order_with_an_error_for_each_refusal(live, options):
    await live.create()
    await live.api.disconnect(live.event, "mallory")
    users = ["bob", "nobody", "mallory", "alice", "bob"]
    singles = await asyncio.gather(
        *(live.http.get(live.path(f"/users/{each}/token"), params=options) for each in users)
    )
    assert [each.status_code for each in singles] == [200, 404, 403, 200, 200]
    in_query = (await live.http.post(live.path("/tokens"), json={"users": users}, params=options)).json()["tokens"]
    for bulk in (in_query, await live.api.tokens(live.event, users, **options)):
        for single, entry in zip(singles, bulk, strict=True):
            if single.is_error:
                assert entry == {"error": single.json()["detail"], "status": single.status_code}
            else:
                assert entry.keys() == single.json().keys()
                assert all(entry[name] == single.json()[name] for name in ("revocation_id", "start", "count"))
                assert claims(entry)[2] == entry["revocation_id"]


async def test_the_edge_role_may_ask_for_a_thousand_tokens_and_no_more(live):
    crowd = [f"{number:0250}" for number in range(1001)]
    await live.create(enrol=crowd, users=2000)
    edge = {"Authorization": f"Bearer {live.replica.settings['edge_token']}"}
    reply = await live.http.post(live.path("/tokens"), json={"users": crowd[1:]}, headers=edge)
    assert len({each["revocation_id"] for each in reply.json()["tokens"]}) == 1000
    reply = await live.http.post(live.path("/tokens"), json={"users": crowd}, headers=edge)
    assert (reply.status_code, "1000" in reply.json()["detail"]) == (422, True)
    assert len(await live.api.tokens(live.event, crowd)) == 1001


async def test_no_window_runs_past_the_last_segment_number(live):
    await live.create()
    last = 2**31 - 1
    for route in ("/users/alice/pattern", "/users/alice/token", "/biases"):
        fits, past = [
            await live.http.get(live.path(route), params={"start": last - back, "count": 8}) for back in (7, 6)
        ]
        assert (fits.status_code, past.status_code) == (200, 422), route
        assert "2,147,483,647" in past.json()["detail"]
    await live.move_head(last - 3)
    assert (await live.api.token(live.event, "alice", count=64))["start"] == last - 63
