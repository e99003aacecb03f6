"""Each role can do its own work and nothing else."""

from collections import defaultdict

import pytest

READING = {
    *("GET /service", "GET /events", "GET /overview", "GET /search", "GET /bans", "GET /users/{user}/history"),
    *("GET ~", "GET ~/overview", "GET ~/standings", "GET ~/search", "GET ~/leavers", "GET ~/report"),
    *("GET ~/users", "GET ~/users/{user}", "GET ~/users/{user}/history"),
    *("GET ~/feeds", "GET ~/feeds/{feed}", "GET ~/feeds/{feed}/paths", "GET ~/feed-table"),
    *("GET ~/accusations", "GET ~/notices", "GET ~/stuck-notices", "GET ~/suspects", "GET ~/disconnects"),
    *("GET ~/sources", "GET ~/sources/{feed}/picture", "POST ~/whose", "GET ~/sharing", "GET /edges"),
    *("GET ~/recordings", "GET ~/drills"),
}
DECIDING = {
    *(f"POST ~/users/{{user}}/{action}" for action in ("disconnect", "confirm", "reinstate", "reissue")),
    *("POST ~/confirmations", "POST ~/feeds/{feed}/retire", "POST ~/stuck-notices/retry", "POST ~/stuck-notices/drop"),
    *("POST ~/sources", "POST ~/source-lists", "DELETE ~/sources/{feed}", "PUT /bans/{user}", "DELETE /bans/{user}"),
    *("DELETE /edges/{edge}", "PUT ~/end", "DELETE ~/end", "GET ~/sources/{feed}/takedown"),
    *("POST ~/recordings", "POST ~/drills"),
}
SHARED_TOKENS = {
    "read_token": READING,
    "edge_token": {
        "GET ~/users/{user}/pattern",
        "GET ~/users/{user}/token",
        "POST ~/tokens",
        "GET ~/revocations",
        "PUT /edges/{edge}",
    },
    "watcher_token": {
        *("GET /service", "GET ~/sources", "PUT /watchers/{watcher}", "DELETE /watchers/{watcher}"),
        *("PUT /watchers/{watcher}/tasks", "GET ~/recordings/{recording}/file"),
    },
}


async def open_to(live, authorization):
    """With "~" for an event's path. The body is one that every route refuses, so nothing is changed."""
    allowed, names = set(), defaultdict(lambda: "x", event=live.event, user="alice")
    for path, methods in (await live.http.get("/openapi.json")).json()["paths"].items():
        for method in methods if path.startswith("/v1/") else ():
            headers = {"Authorization": authorization}
            reply = await live.http.request(method, path.format_map(names), headers=headers, json={"?": 0})
            if reply.status_code not in (401, 403):
                allowed.add(f"{method.upper()} {path[3:].replace('/events/{event}', '~')}")
    return allowed


async def test_nothing_is_open_without_a_valid_token(live):
    for authorization in ("", "Bearer wrong", "Bearer tracer_op_wrong", f"Basic {live.replica.settings['api_token']}"):
        assert await open_to(live, authorization) == set()
    assert [live.replica.status(path) for path in ("/healthz", "/readyz", "/metrics")] == [200] * 3


@pytest.mark.parametrize("token", SHARED_TOKENS)
async def test_a_shared_token_opens_only_its_own_routes(live, token):
    await live.create()
    headers = {"Authorization": f"Bearer {live.replica.settings[token]}"}
    assert await open_to(live, headers["Authorization"]) == SHARED_TOKENS[token]
    metrics = (await live.http.get("/metrics", headers=headers)).text
    assert f"tracer_scores_shown {int(token == 'read_token')}" in metrics
    await live.api.close_event(live.event)
    evidence = await live.http.get(live.path("/users/alice/evidence"), headers=headers)
    assert (evidence.status_code != 403) == (token == "read_token")


@pytest.mark.parametrize(("role", "routes"), [("viewer", READING), ("operator", READING | DECIDING)], ids=["v", "o"])
async def test_a_named_operator_opens_the_routes_of_their_role(live, role, routes):
    await live.create()
    token = (await live.api.add_operator(live.event, role))["token"]
    assert await open_to(live, f"Bearer {token}") == routes
