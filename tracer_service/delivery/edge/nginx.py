"""Finding nginx and its JavaScript module."""

import os
import shutil
from pathlib import Path

INSTALL = "on Debian or Ubuntu, run: apt-get install nginx libnginx-mod-http-js"
_MODULES = [
    Path(folder, "modules/ngx_http_js_module.so")
    for folder in ("/usr/lib/nginx", "/usr/lib64/nginx", "/usr/local/nginx")
]


class NginxMissing(OSError):
    pass


def js_module() -> Path:
    """Return the path of the njs module.

    If it is not installed, return Debian's path, because the configuration may be meant for another machine.
    """
    return next(filter(Path.exists, _MODULES), _MODULES[0])


def executable() -> str:
    found = shutil.which("nginx", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]))
    if not found or not js_module().exists():
        raise NginxMissing(f"{'nginx lacks njs' if found else 'nginx is not installed'}; {INSTALL}")
    return found


def in_the_foreground(configuration: Path) -> list[str]:
    return [executable(), "-e", "stderr", "-c", str(configuration), "-g", "daemon off;"]
