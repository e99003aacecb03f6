"""Ordinary hosts: proxies, read-only folders, restricted Redis users and load balancers."""

import asyncio
import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from simulator.rig.deployment import deployment
from simulator.rig.edge import require_nginx
from simulator.rig.process import HOST, Process, free_port, wait_for
from simulator.rig.replica import TRACER, environment
from simulator.rig.stores import RedisServer
from tests.support.live import Live, embedded, run_tracer
from tests.support.manual import page
from tests.support.receivers import WEBHOOK_SECRET, WebhookReceiver
from tracer_service.service.runtime.replica.config import Config, warnings_about

pytestmark = pytest.mark.slow

[REDIS_ACL] = re.findall(r"^ACL SETUSER tracer on >PASSWORD (.*)$", page("deployment.md"), re.M)


@pytest.fixture
def proxy():
    """A listener that stands where a proxy would, and must hear nothing."""
    with socket.create_server((HOST, 0)) as listener:
        yield f"{HOST}:{listener.getsockname()[1]}"
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


@pytest.mark.parametrize(
    "variables",
    [{"HTTP_PROXY": "http://{}"}, {"ALL_PROXY": "socks4://{}"}, {"NO_PROXY": "fd00::/8", "http_proxy": "{}"}],
    ids=lambda variables: next(iter(variables)),
)
def test_a_command_reaches_a_loopback_service_directly(service, proxy, variables):
    replica = service[0]
    settings = environment(url=replica.url, api_token=replica.settings["api_token"])
    settings |= {name: value.format(proxy) for name, value in variables.items()}
    result = subprocess.run([*TRACER, "events", "list"], env=settings, capture_output=True, text=True, timeout=20)
    assert (result.returncode, result.stderr) == (0, "")


async def test_the_service_starts_among_odd_variables_and_warns_of_its_own(tmp_path, proxy):
    kubernetes = {"port": "tcp://127.0.0.1:80", "service_host": "h", "port_8080_tcp_addr": "h", "db_service_port": 1}
    with WebhookReceiver().serving() as webhook, deployment(tmp_path, replicas=0) as running:
        hook = {"webhook_url": webhook.url, "webhook_secret": WEBHOOK_SECRET}
        with pytest.MonkeyPatch.context() as patched:
            patched.setenv("NO_PROXY", "localhost,fd00::/8,10.0.0.0/8")
            patched.setenv("ALL_PROXY", f"socks5://{proxy}")
            replica = running.add_replica(wait_replica=1, url="for the commands", **kubernetes, **hook)
        async with Live.open(replica, running.broker.url()) as live:
            await live.create()
            wait_for(lambda: webhook.notices, "the webhook")
    [warning] = [line for line in replica.log.read_text().splitlines() if '"warning"' in line]
    assert "TRACER_WAIT_REPLICA is not a setting; did you mean TRACER_WAIT_REPLICAS?" in warning


def test_a_variable_that_a_file_overrides_gets_a_warning(tmp_path, monkeypatch):
    (tmp_path / "token").write_text("from-the-file-" * 3)
    monkeypatch.setenv("TRACER_READ_TOKEN", "from-the-variable-" * 3)
    assert not [*warnings_about(Config.load())]
    monkeypatch.setenv("TRACER_READ_TOKEN_FILE", str(tmp_path / "token"))
    assert [*warnings_about(Config.load())] == [
        "TRACER_READ_TOKEN is ignored, because TRACER_READ_TOKEN_FILE is set too"
    ]


def test_a_webhook_secret_that_standard_libraries_would_misread_gets_a_warning(tmp_path):
    with WebhookReceiver().serving() as webhook:
        webhook.down = True
        with embedded(tmp_path, webhook_url=webhook.url, webhook_secret="plain-secret") as (replica, _):
            wait_for(lambda: "whsec_" in replica.log.read_text(), "the warning", 5)
    assert "plain-secret" not in replica.log.read_text()


def test_kernels_compile_with_no_folder_to_cache_them_in():
    """Root can write anywhere, so Numba is left with one place to try, and that lies below a file."""
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": f"{__file__}/cache"}
    command = [sys.executable, "-m", "tracer_service", "plan", "--users", "10", "--scheme", "wald", "--json"]
    result = subprocess.run(command, env=environment() | nowhere, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-500:]
    assert json.loads(result.stdout)["threshold"] > 0


@pytest.mark.parametrize(("topology", "rules"), [("standalone", "~* +@all -@dangerous"), ("cluster", REDIS_ACL)])
async def test_a_restricted_redis_user_is_enough(tmp_path, topology, rules):
    with deployment(tmp_path, topology, replicas=0) as running:
        for server in running.stores:
            server.call("ACL", "SETUSER", "tracer", "on", ">ab[S3cret]c#d/e", *rules.split())
        address = running.store.url.replace("//", "//tracer:ab[S3cret]c#d/e@")
        replica = running.add_replica(redis=address)
        async with Live.open(replica, running.broker.url()) as live:
            await live.create()
            assert (await live.restream("mallory"))["accused"] == ["mallory"]
            backup = b"".join([chunk async for chunk in live.api.backup("match")])
            await live.api.delete_event("match")
            await live.api.restore(backup)
        report = json.loads(run_tracer("doctor", "--redis", address, "--json").stdout)
    assert report["problems"] == []
    assert bool(report["notes"]) == (rules != REDIS_ACL)
    assert "NOPERM" not in replica.log.read_text()


async def test_the_ipv6_wildcard_takes_ipv4_and_idle_connections_stay_open(tmp_path):
    if not socket.has_dualstack_ipv6():
        pytest.skip("this machine has no IPv6")
    port, data = free_port(), tmp_path / "data"
    command = [*TRACER, "serve", "--embedded", data, "--listen", f"[::]:{port}", "--mqtt-listen", f"{HOST}:0"]
    with Process(command, tmp_path, port, environment()), socket.create_connection((HOST, port)) as connection:
        # uvicorn's own limit is 5 seconds.
        for pause in (0, 6):
            await asyncio.sleep(pause)
            connection.sendall(b"HEAD /console/ HTTP/1.1\r\nHost: tracer\r\n\r\n")
            assert connection.recv(4096).startswith(b"HTTP/1.1 200")


def test_the_doctor_examines_an_embedded_service_and_a_lost_master_key_is_not_made_anew(tmp_path):
    with embedded(tmp_path) as (replica, _):
        data = Path(replica.settings["embedded"])
        result = run_tracer("doctor", "--json", embedded=data)
        assert (result.stderr, json.loads(result.stdout)["problems"]) == ("", [])
    assert "is not running" in run_tracer("doctor", embedded=data).stderr
    (data / "master_key").unlink()
    result = run_tracer("serve", "--embedded", data, "--listen", f"{HOST}:0", "--mqtt-listen", f"{HOST}:0")
    assert (result.returncode, result.stderr.count("\n"), "master_key is missing" in result.stderr) == (1, 1, True)
    assert not (data / "master_key").exists()


def test_the_doctor_reads_the_eviction_policy_where_config_is_off(tmp_path):
    with RedisServer(tmp_path, "--maxmemory-policy", "volatile-lru", "--rename-command", "CONFIG", "") as redis:
        result = run_tracer("doctor", "--redis", redis.url, "--json")
    report = json.loads(result.stdout)
    assert (result.returncode, len(report["problems"])) == (1, 1)
    assert "maxmemory-policy is volatile-lru" in report["problems"][0]
    assert "appendfsync" in report["notes"][0]


async def test_the_manuals_nginx_block_serves_a_sub_path_and_keeps_slashes_in_ids(live, tmp_path):
    [block] = re.findall(r"^```nginx\n(.*?)^```", page("deployment.md"), re.M | re.S)
    port = free_port()
    block = block.replace("127.0.0.1:8080", f"{HOST}:{live.replica.port}")
    folders = "".join(f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid nginx.pid; events {{}}"
        f"http {{ access_log off; {folders} server {{ listen {HOST}:{port}; {block} }} }}"
    )
    users = ["a/b", "a/pattern", "100%", "%2F", "..", "?x#y", "Zoë"]
    with Process([require_nginx(), "-e", "stderr", "-p", tmp_path, "-c", "nginx.conf"], tmp_path, port):
        url = f"http://{HOST}:{port}/tracer"
        async with type(live.api)(url, live.replica.settings["api_token"]) as api:
            await api.create_event(live.event, {"users": 100_000})
            await api.enrol(live.event, [*users, *(f"{number:040}" for number in range(50_000))])
            assert [(await api.user(live.event, user))["user"] for user in users] == users
            assert len(await api.pattern(live.event, "a/b", count=9)) == 9
        assert httpx.get(url, follow_redirects=True).url == f"{url}/console/"
