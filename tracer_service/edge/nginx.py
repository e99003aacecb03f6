"""Finding nginx and its modules, and running it."""

import asyncio
import os
import shutil
import subprocess
import threading
from pathlib import Path

from tracer_service.system.log import Log
from tracer_service.system.processes.child import Child

log = Log(__name__)
INSTALL = "on Debian or Ubuntu, run: apt-get install nginx libnginx-mod-http-js"
INSTALL_LUA = "on Debian or Ubuntu, run: apt-get install libnginx-mod-http-lua"
_MODULE_FOLDERS = [Path(folder, "modules") for folder in ("/usr/lib/nginx", "/usr/lib64/nginx", "/usr/local/nginx")]


class NginxMissing(OSError):
    pass


def js_module() -> Path:
    return _module("ngx_http_js_module.so")


def lua_modules() -> list[Path]:
    """Return the paths of the Lua module and the development kit that it needs, in the order of loading."""
    return [_module("ndk_http_module.so"), _module("ngx_http_lua_module.so")]


def has_lua() -> bool:
    return all(each.exists() for each in lua_modules())


def _module(name: str) -> Path:
    """Return the path of a module.

    If it is not installed, return Debian's path, because the configuration may be meant for another machine.
    """
    places = [folder / name for folder in _MODULE_FOLDERS]
    return next(filter(Path.exists, places), places[0])


def executable() -> str:
    found = shutil.which("nginx", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]))
    if not found or not js_module().exists():
        raise NginxMissing(f"{'nginx lacks njs' if found else 'nginx is not installed'}; {INSTALL}")
    return found


def in_the_foreground(configuration: Path) -> list[str]:
    return [executable(), "-e", "stderr", "-c", str(configuration), "-g", "daemon off;"]


async def run(configuration: Path, lock: int, stopping: threading.Event) -> None:
    """Run nginx and log its messages, until it fails or `stopping` is set. It inherits the descriptor `lock`.

    nginx writes to a pipe, because it cannot open the socket that systemd provides as standard error.
    """
    fatal: list[str] = []

    def read() -> None:
        assert server.stderr
        for raw in server.stderr:
            line = raw.decode(errors="replace").strip()
            if "[emerg]" in line:
                fatal.append(line.partition("[emerg] ")[2].split(": ", 1)[-1])
            else:
                log.info(line)

    with Child(in_the_foreground(configuration), stderr=subprocess.PIPE, pass_fds=[lock]) as server:
        # Wait for the master process and not for the pipe to close, because the workers hold the pipe too.
        (reader := threading.Thread(target=read)).start()
        while server.poll() is None and not stopping.is_set():
            await asyncio.sleep(0.05)
        status = await asyncio.to_thread(server.stop)
        reader.join()
    if status:
        how = f"its master process was killed by signal {-status}" if status < 0 else f"exit status {status}"
        raise ChildProcessError(f"nginx stopped: {fatal[0] if fatal else how}")
