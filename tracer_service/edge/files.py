"""Writing the edge's folder: the shipped nginx files with this deployment's addresses and secrets."""

import base64
import hmac
import ipaddress
import json
import os
import re
import shutil
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from tracer_service.edge import addresses, nginx, request_log
from tracer_service.edge.addresses import Server
from tracer_service.errors import UserError
from tracer_service.protocol.tokens import MAX_WINDOW, TokenIssuer
from tracer_service.system import urls

_PACKAGE = Path(__file__).parents[1]
# deploy/ is beside the package in a checkout, and inside the package in a wheel.
DEPLOY = next(path for path in (_PACKAGE / "deploy", _PACKAGE.parent / "deploy") if path.is_dir())
_LOCAL_ORIGIN = re.compile(r" *# The origin, a folder.*# The origin ends here.\n", re.DOTALL)
_PROBLEM_LOG = "    access_log /dev/stderr problems if=$worth_logging;\n"
_LAST_VARIABLE = "        js_var $places_tried;\n"
# Sets the key by which repeated requests are left out of the reporter's log. The first 120 characters of a token
# identify the account. If the path has no token, the key is empty and every request is logged. A `map` would be slower,
# because nginx lowercases the whole URI for it.
_REPEAT_KEY = """\
        if ($uri ~ "^/(?:wmt:)?([\\w-]{120})") {
            set $token_and_address $1$remote_addr;
        }
"""
_IMPORT = "    js_import edge.js;\n"
_SERVE = "            js_content edge.serve;\n"
# This replaces the last line of a `location` block, whose closing brace then ends the second block.
_SERVE_WITH_CACHE = """\
            access_by_lua_block { reply_cache.answer() }
            js_content edge.serve;
        }

        location = /_reply_cache {
            internal;
            content_by_lua_block { reply_cache.store() }
"""
# A cached viewer takes about 1 kB.
_VIEWER_MEGABYTES_A_WORKER = 32
_UNMARKED_NAMES = "map $path_in_event $unmarked_name {\n"


@dataclass(frozen=True)
class EdgeSettings:
    origin: Path | Server
    host: str
    port: int
    tracer: Server
    edge_token: str = field(repr=False)
    issuers: list[TokenIssuer]
    # Regular expressions for a file's path within its event. They take priority over the built-in rules.
    unmarked: str | None = None
    marked: str | None = None
    cache_megabytes: int = 2048
    workers: int | None = None
    position_cycle: int = MAX_WINDOW
    cdns: tuple[str, ...] = ()
    # Whether to answer repeated requests from deploy/edge/reply_cache.lua. It needs a CDN and nginx's Lua module.
    reply_cache: bool = False
    # Where a reporter receives the log of admitted requests, if one runs.
    log: request_log.LogAddress | None = None
    trusted_proxies: tuple[str, ...] = ()
    forwarded_header: str = "X-Forwarded-For"

    @property
    def worker_count(self) -> int:
        return self.workers or os.cpu_count() or 1


def write(settings: EdgeSettings, directory: Path) -> Path:
    """Write the edge's folder, and return the path of nginx.conf.

    At run time, nginx also keeps the revocation lists, the cache and the playlist templates in this folder.
    """
    directory = directory.resolve()
    text = _configuration(settings, directory)
    directory.mkdir(0o700, parents=True, exist_ok=True)
    for script in (DEPLOY / "edge").iterdir():
        if script.suffix in (".js", ".lua") and not script.name.startswith("edge_secrets"):
            shutil.copyfile(script, directory / script.name)
    secrets = {"edgeToken": settings.edge_token, "keys": {each.key_id: _keys(each) for each in settings.issuers}}
    (directory / "edge_secrets.js").touch(0o600)
    (directory / "edge_secrets.js").write_text(f"export default {json.dumps(secrets, indent=4)};\n")
    if settings.log:
        # nginx.conf contains the secret syslog tag, so only its owner may read it.
        (directory / "nginx.conf").touch()
        (directory / "nginx.conf").chmod(0o600)
    (directory / "nginx.conf").write_text(text)
    return directory / "nginx.conf"


def status_files(settings: EdgeSettings, directory: Path, event: str) -> list[Path]:
    """Return the possible paths of a revocation list's status file. The spare folder is first, as in state.js."""
    directory = directory.resolve()
    return [Path(_spare_directory(settings, directory), event, "status"), directory / f"{event}.revocations/status"]


def replaced(text: str, replacements: Mapping[str, object]) -> str:
    """Apply the replacements.

    Raise if one does not match, so that an edit to a file in deploy/ cannot silently break it.
    """
    if missing := [old for old in replacements if old not in text]:
        raise UserError(f"a file in deploy/ no longer holds {missing[0]!r}")
    either = "|".join(map(re.escape, sorted(replacements, key=len, reverse=True)))
    return re.sub(either, lambda found: str(replacements[found[0]]), text) if replacements else text


def _configuration(settings: EdgeSettings, directory: Path) -> str:
    text, tracer, origin = (DEPLOY / "edge/nginx.conf").read_text(), settings.tracer, settings.origin
    changes: dict[str, object] = {
        each: _quoted(directory / each.removeprefix("/var/lib/tracer-edge").lstrip("/"))
        for each in re.findall(r"/var/lib/tracer-edge[\w/.]*", text)
    }
    both = " ipv6only=off" if settings.host == "::" else ""
    rules = [f"        {_pattern(each)} {answer};\n" for each, answer in _name_rules(settings)]
    modules = [nginx.js_module(), *nginx.lua_modules() * settings.reply_cache]
    changes |= {
        "load_module /usr/lib/nginx/modules/ngx_http_js_module.so;\n": "".join(
            f"load_module {_quoted(each)};\n" for each in modules
        ),
        # When nginx is started as root, its workers would run as `nobody`, who cannot read these files.
        "worker_processes auto;": f"worker_processes {settings.workers or 'auto'};"
        + "\nuser root;" * (not os.geteuid()),
        "js_path /etc/tracer-edge/;\n    js_path /run/secrets/;": f"js_path {_quoted(directory)};",
        "/dev/shm/tracer-edge": _spare_directory(settings, directory),
        "$position_cycle 32768": f"$position_cycle {settings.position_cycle}",
        '$cdn_urls ""': f'$cdn_urls "{" ".join(settings.cdns)}"',
        "resolver 127.0.0.11": f"resolver {addresses.name_servers()}",
        "0.0.0.0:8081": f"{urls.bracketed(settings.host)}:{settings.port}{both}",
        "http://tracer:8080/v1/events/$listed_event/revocations?$args;": (
            f"{tracer.scheme}://{tracer.place}{tracer.path}/v1/events/$listed_event/revocations?$args;"
            f"\n            proxy_set_header Host {tracer.host};{_tls(tracer, 12)}"
        ),
        _UNMARKED_NAMES: _UNMARKED_NAMES + "".join(rules),
        _PROBLEM_LOG: _PROBLEM_LOG + "".join(f"    {line};\n" for line in _logging_directives(settings)),
    }
    if settings.reply_cache:
        changes[_IMPORT] = _IMPORT + _reply_cache(settings, directory)
        changes[_SERVE] = _SERVE_WITH_CACHE
    elif settings.log:
        changes[_LAST_VARIABLE] = _LAST_VARIABLE + _REPEAT_KEY
    if isinstance(origin, Path):
        return replaced(text, changes | {"/srv/origin/": _quoted(f"{origin.resolve()}/")})
    remote = {
        "http://origin:80;": f"{origin.scheme}://{origin.place};{_tls(origin, 8)}",
        "/origin-path": origin.path,
        "origin-host": origin.host,
    }
    zone = f"levels=1:2 keys_zone=origin:16m max_size={settings.cache_megabytes}m inactive=2m use_temp_path=off"
    changes["    server {"] = f"    proxy_cache_path {_quoted(directory / 'cache')} {zone};\n\n    server {{"
    block = replaced((DEPLOY / "edge/remote-origin.conf").read_text(), remote)
    return replaced(_LOCAL_ORIGIN.sub(lambda _: block, text), changes)


def _reply_cache(settings: EdgeSettings, directory: Path) -> str:
    if {"?", ";"} & set(str(directory)):
        raise UserError(f"nginx's Lua module cannot use {directory}: choose a path without a ? or a ;")
    changes = {
        '"/etc/tracer-edge/?.lua;;"': _quoted(f"{directory}/?.lua;;"),
        "viewers 32m": f"viewers {_VIEWER_MEGABYTES_A_WORKER * settings.worker_count}m",
    }
    return replaced((DEPLOY / "edge/reply-cache.conf").read_text(), changes)


def _logging_directives(settings: EdgeSettings) -> list[str]:
    """Return the nginx directives that find each viewer's address and log it to the reporter."""
    try:
        lines = [f"set_real_ip_from {ipaddress.ip_network(each)}" for each in settings.trusted_proxies]
    except ValueError as error:
        raise UserError(f"--trusted-proxy takes an address or a network, such as 10.0.0.0/8: {error}") from None
    if not re.fullmatch("[A-Za-z0-9-]+", header := settings.forwarded_header):
        raise UserError(f"--forwarded-header takes a header's name, not {header!r:.80}")
    if header.lower() == "forwarded":
        raise UserError("nginx cannot read the Forwarded header; name one that holds plain addresses")
    if lines:
        # nginx joins repeated lines of X-Forwarded-For only if the name is spelt this way.
        lines += [f"real_ip_header {header.title()}", "real_ip_recursive on"]
    if log := settings.log:
        target = f"syslog:server={request_log.HOST}:{log.port},tag={log.tag},nohostname"
        lines += ["js_var $admitted", "log_format admitted '$admitted $remote_addr'"]
        lines += [f"access_log {target} admitted if=$admitted"]
    if log and not settings.reply_cache:
        # Logging every request would be too slow. The reply cache does not log the repeats that it answers. Without
        # that cache, a rate limit in dry-run mode identifies the repeats to leave out.
        lines += ["js_var $token_and_address", "limit_req_zone $token_and_address zone=repeats:16m rate=3r/m"]
        lines += ["limit_req zone=repeats", "limit_req_dry_run on"]
    return lines


def _spare_directory(settings: EdgeSettings, directory: Path) -> str:
    """Return the fallback folder in shared memory.

    Its name is stable across restarts. It is derived from a secret, so that another local account cannot create it
    first.
    """
    return f"/dev/shm/tracer-edge-{hmac.digest(settings.edge_token.encode(), bytes(directory), 'sha256')[:12].hex()}"


def _name_rules(settings: EdgeSettings) -> list[tuple[str, int]]:
    rules = [(settings.unmarked, 1), (settings.marked, 0), (settings.marked and ".", 1)]
    return [(pattern, answer) for pattern, answer in rules if pattern]


def _pattern(expression: str) -> str:
    try:
        re.compile(expression)
    except re.error as error:
        raise UserError(f"{expression!r} is not a regular expression: {error}") from None
    return json.dumps(f"~{expression}", ensure_ascii=False)


def _quoted(path: Path | str) -> str:
    if "$" in str(path) or not str(path).isprintable():
        raise UserError(f"nginx cannot use {path}: choose a path without a $ or control codes")
    return json.dumps(str(path), ensure_ascii=False)


def _tls(server: Server, indent: int) -> str:
    if server.scheme != "https":
        return ""
    authorities = ssl.get_default_verify_paths().cafile
    if not authorities:
        raise UserError(f"no certificates to check {server.name} with: set SSL_CERT_FILE")
    lines = ["server_name on", f"name {server.name}", "verify on", "verify_depth 5"]
    lines += ["protocols TLSv1.2 TLSv1.3", f"trusted_certificate {_quoted(authorities)}"]
    return "".join(f"\n{' ' * indent}proxy_ssl_{line};" for line in lines)


def _keys(issuer: TokenIssuer) -> dict[str, str]:
    """Return the keys that the edge needs. The private half of the signing key is left out."""
    signing = issuer.signing_key
    public = signing.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo) if signing else b""
    mac = (issuer.mac_key or b"").hex()
    return {"mac": mac, "publicKey": base64.b64encode(public).decode(), "pattern": issuer.pattern_key.hex()}
