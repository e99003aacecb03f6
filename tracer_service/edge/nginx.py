"""Finding nginx and its modules."""

import os
import shutil
from pathlib import Path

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
