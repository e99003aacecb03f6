"""nginx with the shipped edge configuration."""

import getpass
import json
import os
from collections.abc import Mapping
from pathlib import Path

from simulator.rig.process import DEPLOY, HOST, MissingProgram, Process, adapted, free_port, program
from simulator.rig.replica import Replica

_MODULE = "/usr/lib/nginx/modules/ngx_http_js_module.so"


def require_nginx() -> str:
    nginx = program("nginx")
    if not Path(_MODULE).exists():
        raise MissingProgram("nginx lacks njs; on Debian or Ubuntu, run: apt-get install libnginx-mod-http-js")
    return nginx


class Edge(Process):
    """`more_keys` are accepted beside the tracer's own; `changes` are further replacements in nginx.conf."""

    def __init__(
        self,
        directory: Path,
        origin: Path,
        tracer: Replica,
        more_keys: Mapping[str, Mapping[str, str]] | None = None,
        changes: Mapping[str, str] | None = None,
        configuration: Path = DEPLOY / "edge/nginx.conf",
    ) -> None:
        port = free_port()
        directives = "daemon off;" + (f" user {getpass.getuser()};" if os.geteuid() == 0 else "")
        command = [require_nginx(), "-e", "stderr", "-c", directory / "nginx.conf", "-g", directives]
        super().__init__(command, directory, port)
        self.url = f"http://{HOST}:{port}"
        directory.mkdir(parents=True, exist_ok=True)
        places = {
            "/etc/tracer-edge/": f'"{DEPLOY / "edge"}/"',
            "/run/secrets/": f"{directory}/",
            "/var/lib/tracer-edge": directory,
            "/srv/origin/": f"{origin}/",
            "tracer:8080": f"{HOST}:{tracer.port}",
            "0.0.0.0:8081": f"{HOST}:{port}",
            "worker_processes auto": "worker_processes 2",
        }
        (directory / "nginx.conf").write_text(adapted(configuration, {**places, **(changes or {})}))
        others = "".join(f"{json.dumps(key_id)}: {json.dumps(keys)}, " for key_id, keys in (more_keys or {}).items())
        secrets = {
            "'EDGE_TOKEN'": repr(tracer.settings["edge_token"]),
            "'MAC_KEY'": repr(tracer.settings["token_mac_key"]),
            "'PATTERN_KEY'": repr(tracer.settings["token_pattern_key"]),
            "keys: {": "keys: {" + others,
        }
        (directory / "edge_secrets.js").write_text(adapted("edge/edge_secrets.example.js", secrets))
