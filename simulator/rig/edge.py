"""The edge as a child process."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from simulator.rig.process import HOST, MissingProgram, Process, free_port, replaced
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
