"""The edge as a child process, and a CDN to put in front of it."""

import json
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from simulator.rig.process import HOST, MissingProgram, Process, free_port, program, replaced
from simulator.rig.replica import TRACER, Replica, environment
from tracer_service.edge import files, nginx
from tracer_service.edge.addresses import Server
from tracer_service.protocol.tokens import TokenIssuer

_SECRETS = ("edge_token", "token_mac_key", "token_pattern_key")


def require_nginx(with_lua: bool = False) -> str:
    if with_lua and not nginx.has_lua():
        raise MissingProgram(f"nginx lacks its Lua module; {nginx.INSTALL_LUA}")
    try:
        return nginx.executable()
    except nginx.NginxMissing as missing:
        raise MissingProgram(str(missing)) from None


class Edge(Process):
    """A `tracer edge` process. `options` are added to its command line."""

    def __init__(
        self, directory: Path, origin: Path | str, tracer: Replica, *options: object, workers: int = 2
    ) -> None:
        require_nginx()
        port, secrets = free_port(), {name: tracer.settings[name] for name in _SECRETS}
        command = [*TRACER, "edge", "--origin", origin, "--listen", f"{HOST}:{port}", "--state", directory, *options]
        super().__init__([*command, "--workers", workers], directory, port, environment(url=tracer.url, **secrets))
        self.url = f"http://{HOST}:{port}"


class AdaptedEdge(Process):
    """nginx running on the files that `tracer edge` would write, with `changes` to nginx.conf and extra token keys."""

    def __init__(
        self,
        directory: Path,
        origin: Path | Server,
        tracer: Replica,
        more_keys: Sequence[TokenIssuer] = (),
        changes: Mapping[str, str] | None = None,
        workers: int = 2,
        **more_settings: Any,
    ) -> None:
        require_nginx(with_lua=more_settings.get("reply_cache", False))
        port, (token, mac, pattern) = free_port(), (tracer.settings[name] for name in _SECRETS)
        issuers = [TokenIssuer("1", 1, bytes.fromhex(pattern), bytes.fromhex(mac), None), *more_keys]
        service = Server.parse(tracer.url, "the service's address")
        settings = files.EdgeSettings(origin, HOST, port, service, token, issuers, workers=workers, **more_settings)
        written = files.write(settings, directory)
        written.write_text(replaced(written.read_text(), changes or {}))
        super().__init__(nginx.in_the_foreground(written), directory, port)
        self.url = f"http://{HOST}:{port}"


class Cdn(Process):
    """Varnish as a CDN: a stock cache with its default rules, which knows only the edge's port.

    Its `url` is known before it starts, because the edge needs it first. Call `pulling_from` before starting it.
    """

    def __init__(self, directory: Path) -> None:
        try:
            varnish = program("varnishd")
        except MissingProgram:
            raise MissingProgram("varnishd is not installed; on Debian, run: apt-get install varnish") from None
        port = free_port()
        # Run with no admin port, and as the current user.
        command = [varnish, "-F", "-a", f"{HOST}:{port}", "-T", "none", "-j", "none", "-n", directory / "work"]
        super().__init__([*command, "-s", "malloc,256m", "-l", "2m", "-p", "thread_pool_min=10"], directory, port)
        self.url = f"http://{HOST}:{port}"

    def pulling_from(self, edge: Process) -> Self:
        self.command += ["-b", f"{HOST}:{edge.port}"]
        return self

    def body_bytes(self) -> tuple[int, int]:
        """Return the body bytes pulled from the edge, and those sent to viewers.

        Varnish counts a request shortly after it ends.
        """
        command = [program("varnishstat"), "-n", str(self.directory / "work"), "-j"]
        counters = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["counters"]
        pulled = sum(each["value"] for name, each in counters.items() if name.endswith(".beresp_bodybytes"))
        return pulled, counters["MAIN.s_resp_bodybytes"]["value"]
