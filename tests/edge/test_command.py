import shlex
import signal
import socket
import stat

import httpx
import pytest
from typer.testing import CliRunner

from simulator.rig.edge import Edge, require_nginx
from simulator.rig.process import HOST, Process, free_port, program, wait_for
from simulator.rig.replica import TRACER, environment
from tests.support.live import Live, embedded, run_tracer
from tests.support.origins import A, B, add_segments, pace_info, write
from tracer_service.cli.main import app
from tracer_service.edge import nginx


def edge_command(live, tmp_path, *options, **settings):
    require_nginx()
    secrets = {name: live.replica.settings[name] for name in ("edge_token", "token_mac_key", "token_pattern_key")}
    options = ("--origin", tmp_path, "--listen", f"{HOST}:{free_port()}", "--state", tmp_path / "state", *options)
    return run_tracer("edge", *options, **{"url": live.replica.url} | secrets | settings)


@pytest.mark.slow
async def test_written_files_run_as_printed_from_an_embedded_services_secrets(tmp_path):
    require_nginx()
    port = free_port()
    with embedded(tmp_path) as service:
        async with Live.open(*service) as live:
            await live.create()
            token = (await live.api.token(live.event, "alice"))["token"]
            add_segments(tmp_path / "origin" / live.event, [0])
            options = ["--origin", tmp_path / "origin", "--listen", f"{HOST}:{port}", "--write", tmp_path / "my edge"]
            written = run_tracer("edge", *options, "--embedded", tmp_path / "tracer data")
            assert stat.S_IMODE((tmp_path / "my edge/edge_secrets.js").stat().st_mode) == 0o600
            _, *arguments = shlex.split(written.stderr.rpartition("with: ")[2])
            with Process([program("nginx"), *arguments], tmp_path / "nginx", port):
                assert httpx.get(f"http://{HOST}:{port}/{token}/{live.event}/segment-0.ts").status_code == 200


@pytest.mark.parametrize(
    ("option", "served"),
    [(["--unmarked", r"stream1-\d+"], [400, 200, 400, 200]), (["--marked", "stream0-"], [400, 200, 200, 200])],
)
async def test_names_of_unmarked_files_can_be_given(live, tmp_path, option, served):
    await live.create()
    token, names = (await live.api.token(live.event, "alice"))["token"], ["stream0-1", "stream1-1", "x", "init"]
    write(tmp_path / live.event, {f"{name}.m4s": A for name in names})
    with Edge(tmp_path / "edge", tmp_path, live.replica, *option) as edge:
        assert [httpx.get(f"{edge.url}/{token}/{live.event}/{name}.m4s").status_code for name in names] == served


async def test_positions_that_start_again_early_get_their_own_segments_symbols(live, tmp_path):
    await live.create()
    segments, folder = range(10_220, 10_260), tmp_path / live.event
    await live.move_head(segments[-1])
    add_segments(folder, [*segments, 600], "{}-x.ts".format)
    write(folder, {f"WMPaceInfo/{at}-x.ts": pace_info(at % 512) for at in segments})
    with Edge(tmp_path / "edge", tmp_path, live.replica, "--position-cycle", 512) as edge, httpx.Client() as http:
        for options in ({}, {"count": 512}, {"kind": "session"}):
            link = f"{edge.url}/{(await live.api.token(live.event, 'alice', **options))['token']}/{live.event}"
            served = [http.get(f"{link}/{at}-x.ts").content for at in segments]
            assert served == [(A, B)[bit] for bit in await live.api.pattern(live.event, "alice", segments[0], 40)]
        assert http.get(f"{link}/600-x.ts").status_code == 400


async def test_the_keys_before_a_rotation_keep_working_and_nginx_ends_with_the_command(live, tmp_path):
    require_nginx()
    await live.create()
    add_segments(tmp_path / live.event, [0])
    write(
        tmp_path / "old",
        {name: live.replica.settings[name].encode() for name in ("token_mac_key", "token_pattern_key")},
    )
    port, token = free_port(), (await live.api.token(live.event, "alice"))["token"]
    new = {"token_key_id": 2, "token_mac_key": "1" * 64, "token_pattern_key": "2" * 64}
    variables = environment(
        url=f"http://localhost:{live.replica.port}", edge_token=live.replica.settings["edge_token"], **new
    )
    command = [*TRACER, "edge", "--origin", tmp_path, "--listen", f"{HOST}:{port}", "--other-keys", f"1={tmp_path}/old"]
    edge = Process(command, tmp_path / "run", port, variables | {"XDG_STATE_HOME": str(tmp_path)})
    for end, status in ((edge.stop, 0), (edge.kill, -9)):
        with edge:
            assert httpx.get(f"http://{HOST}:{port}/{token}/{live.event}/segment-0.ts").status_code == 200
            assert end() == status
        wait_for(lambda: not edge.answers(), "nginx to end", 10)
    assert "not refreshed" not in edge.log.read_text()
    # A killed edge would show as down in every later test's console.
    await live.http.delete(f"/v1/edges/{socket.gethostname()}:{port}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "settings", "cause"),
    [
        ([], {"edge_token": "wrong"}, "refuses TRACER_EDGE_TOKEN"),
        ([], {"edge_token": ""}, "set TRACER_EDGE_TOKEN"),
        (["--origin", "ftp://127.0.0.1/x"], {}, "--origin must be http"),
        (["--cdn", "cdn.example"], {}, "--cdn must be http"),
        (["--cdn", 'https://cdn.example/$uri";'], {}, "--cdn must be http"),
        (["--unmarked", "("], {}, "not a regular expression"),
        (["--other-keys", "=nowhere"], {}, "error: --other-keys"),
    ],
)
async def test_a_wrong_setting_is_named(live, tmp_path, options, settings, cause):
    result = edge_command(live, tmp_path, *options, **settings)
    assert (result.returncode, cause in result.stderr.splitlines()[-1]) == (1, True)


@pytest.mark.parametrize(
    ("has_lua", "options", "is_cached", "warns"),
    [
        (True, ["--cdn", "https://cdn.example"], True, False),
        (False, ["--cdn", "https://cdn.example"], False, True),
        (False, ["--cdn", "https://cdn.example", "--no-reply-cache"], False, False),
        (True, [], False, False),
    ],
)
def test_the_reply_cache_needs_a_cdn_and_lua_and_says_so(
    tmp_path, monkeypatch, caplog, has_lua, options, is_cached, warns
):
    # The command runs in this process, which must keep its own signal handlers.
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(nginx, "has_lua", lambda: has_lua)
    secrets = {f"TRACER_{name}": "ab" * 32 for name in ("EDGE_TOKEN", "TOKEN_MAC_KEY", "TOKEN_PATTERN_KEY")}
    result = CliRunner().invoke(app, ["edge", "--origin", "origin", "--write", str(tmp_path), *options], env=secrets)
    assert (result.exit_code, "libnginx-mod-http-lua" in caplog.text) == (0, warns), result.output
    assert ("ngx_http_lua_module" in (tmp_path / "nginx.conf").read_text()) == is_cached


async def test_sigquit_stops_the_edge_cleanly(live, tmp_path):
    with Edge(tmp_path / "edge", tmp_path, live.replica) as edge:
        edge.child.send_signal(signal.SIGQUIT)
        assert (edge.child.wait(30), edge.answers()) == (0, False)


async def test_a_port_in_use_is_named(live, tmp_path):
    with socket.create_server((HOST, 0)) as taken:
        result = edge_command(live, tmp_path, "--listen", f"{HOST}:{taken.getsockname()[1]}")
    assert (result.returncode, "Address already in use" in result.stderr.splitlines()[-1]) == (1, True)
