"""Named operators, the sign-in proxy, and the log of who did what."""

import csv

import httpx
import pytest
import redis

from simulator.rig.deployment import deployment
from tests.support.live import Live
from tracer_service import ApiError, Client


async def test_every_decision_and_change_names_who_made_it(live, tmp_path):
    await live.create()
    name = f"=Zoë {live.event}"
    token = live.cli("operators", "add", name).stdout.strip()
    async with Client(live.replica.url, token) as client, live.hearing("disconnects") as heard:
        await client.disconnect(live.event, "bob", "a chargeback")
        await client.add_source(live.event, "https://pirate.example/hunter2", "tv", {"Cookie": "c00kie"})
        with pytest.raises(ApiError):
            await client.confirm(live.event, "alice")
        assert (await heard(1))[0]["by"] == name
    await live.api.change_event(live.event, mode="observe")
    await live.api.tokens(live.event, ["alice"])
    await live.api.watcher_check_in("as-admin", 1, [], [])
    assert "check_in" not in [each["action"] for each in await live.api.activity()]
    await live.api.delete_event(live.event, force=True)
    entries = live.cli_json("operators", "log", "--event", live.event)["entries"]
    assert [(each["by"], each["action"], each["user"]) for each in entries] == [
        ("(admin token)", "create_event", None),
        ("(admin token)", "enrol_users", None),
        (name, "disconnect_user", "bob"),
        (name, "add_source", None),
        ("(admin token)", "change_event", None),
        ("(admin token)", "delete_event", None),
    ]
    assert (entries[2]["details"]["note"], entries[4]["details"]) == ("a chargeback", {"mode": "observe"})
    assert live.cli("operators", "log", "--output", tmp_path / "log.csv").returncode == 0
    exported = (tmp_path / "log.csv").read_text("utf-8-sig")
    assert f"'{name}" in [row["by"] for row in csv.DictReader(exported.splitlines())]
    assert not any(secret in exported for secret in (token, "hunter2", "c00kie"))


@pytest.mark.slow
async def test_a_removed_token_stops_on_every_replica_and_only_a_named_proxy_signs_people_in(tmp_path):
    with deployment(tmp_path, replicas=2, sign_in_proxies="127.0.0.2/32") as running:
        one, other = running.replicas
        async with Live.open(one, running.broker.url()) as live:
            await live.create()
            token = (await live.api.add_operator("ann@example.org", "operator"))["token"]
            with pytest.raises(ApiError, match="already"):
                await live.api.add_operator("Ann@example.org", "admin")
            with redis.Redis.from_url(one.settings["redis"], password=one.settings.get("redis_password")) as store:
                stored = repr([store.hgetall(key) for key in store.scan_iter("*operator*")])
            assert "ann@example.org" in stored and token[-32:] not in stored

            def ask(peer, name, method="GET", path="/v1/service", **headers):
                with httpx.Client(transport=httpx.HTTPTransport(local_address=peer), base_url=other.url) as http:
                    return http.request(method, path, headers={"X-Forwarded-Email": name} | headers)

            assert ask("127.0.0.2", "ANN@example.org").json()["name"] == "ann@example.org"
            assert ask("127.0.0.1", "ann@example.org", **{"X-Forwarded-For": "127.0.0.2"}).status_code == 401
            assert "is not an operator" in ask("127.0.0.2", "eve@example.org").json()["detail"]
            action = "127.0.0.2", "ann@example.org", "POST", live.path("/users/bob/disconnect")
            assert ask(*action, **{"Content-Type": "text/plain"}).status_code == 403
            assert ask(*action, **{"Content-Type": "application/json"}).json()["changed"]

            bearer = {"Authorization": f"Bearer {token}"}
            assert ask("127.0.0.1", "", **bearer).json()["role"] == "operator"
            await live.api.remove_operator("ann@example.org")
            assert ask("127.0.0.1", "", **bearer).status_code == 401
            assert ask("127.0.0.2", "ann@example.org").status_code == 403
