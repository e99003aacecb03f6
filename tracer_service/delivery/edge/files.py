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

from tracer_service.delivery.edge import addresses, nginx, request_log
from tracer_service.delivery.edge.addresses import Server
from tracer_service.delivery.tokens import MAX_WINDOW, TokenIssuer
from tracer_service.network import urls

_PACKAGE = Path(__file__).parents[2]
# Beside the package in a checkout, inside it in a wheel.
DEPLOY = next(path for path in (_PACKAGE / "deploy", _PACKAGE.parent / "deploy") if path.is_dir())
_LOCAL_ORIGIN = re.compile(r" *# The origin, a folder.*# The origin ends here.\n", re.DOTALL)
_PROBLEM_LOG = "    access_log /dev/stderr problems if=$worth_logging;\n"
_LAST_VARIABLE = "        js_var $places_tried;\n"
# The first 120 characters of a token hold the account. Without a token in the path, no request counts as a repeat.
# A `map` would cost more, since nginx lowercases the whole address for it.
_REPEAT_KEY = """\
        if ($uri ~ "^/(?:wmt:)?([\\w-]{120})") {
            set $token_and_address $1$remote_addr;
        }
"""
_UNMARKED_NAMES = "map $path_in_event $unmarked_name {\n"


@dataclass(frozen=True)
class EdgeSettings:
    origin: Path | Server
    host: str
    port: int
    tracer: Server
    edge_token: str = field(repr=False)
    issuers: list[TokenIssuer]
    # Patterns for a file's path inside its event, which go before the shipped ones.
    unmarked: str | None = None
    marked: str | None = None
    cache_megabytes: int = 2048
    workers: int | None = None
    position_cycle: int = MAX_WINDOW
    cdns: tuple[str, ...] = ()
    # Where a reporter receives the log of admitted requests, if one runs.
    log: request_log.LogAddress | None = None
    trusted_proxies: tuple[str, ...] = ()
    forwarded_header: str = "X-Forwarded-For"


def write(settings: EdgeSettings, directory: Path) -> Path:
    """Returns the configuration file. The folder also gets the revocation lists, the cache and playlist templates."""
    directory = directory.resolve()
    text = _configuration(settings, directory)
    directory.mkdir(0o700, parents=True, exist_ok=True)
    for script in (DEPLOY / "edge").glob("*.js"):
        if not script.name.startswith("edge_secrets"):
            shutil.copyfile(script, directory / script.name)
    secrets = {"edgeToken": settings.edge_token, "keys": {each.key_id: _keys(each) for each in settings.issuers}}
    (directory / "edge_secrets.js").touch(0o600)
    (directory / "edge_secrets.js").write_text(f"export default {json.dumps(secrets, indent=4)};\n")
    if settings.log:
        # It holds the log's tag.
        (directory / "nginx.conf").touch()
        (directory / "nginx.conf").chmod(0o600)
    (directory / "nginx.conf").write_text(text)
    return directory / "nginx.conf"


def status_files(settings: EdgeSettings, directory: Path, event: str) -> list[Path]:
    """Where the status of an event's revocation list may be. As in state.js, the spare folder takes precedence."""
    directory = directory.resolve()
    return [Path(_spare_directory(settings, directory), event, "status"), directory / f"{event}.revocations/status"]


def replaced(text: str, replacements: Mapping[str, object]) -> str:
    """Each must be there, so that a change to a shipped file cannot go unnoticed."""
    if missing := [old for old in replacements if old not in text]:
        raise ValueError(f"a file in deploy/ no longer holds {missing[0]!r}")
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
    changes |= {
        "load_module /usr/lib/nginx/modules/ngx_http_js_module.so;": f"load_module {_quoted(nginx.js_module())};",
        # Workers would otherwise run as nobody, who may read none of these files.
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
        _PROBLEM_LOG: _PROBLEM_LOG + "".join(f"    {line};\n" for line in _counting(settings)),
        _LAST_VARIABLE: _LAST_VARIABLE + _REPEAT_KEY * bool(settings.log),
    }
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


def _counting(settings: EdgeSettings) -> list[str]:
    """The directives that find each viewer's address, and send it to the reporter."""
    try:
        lines = [f"set_real_ip_from {ipaddress.ip_network(each)}" for each in settings.trusted_proxies]
    except ValueError as error:
        raise ValueError(f"--trusted-proxy takes an address or a network, such as 10.0.0.0/8: {error}") from None
    if not re.fullmatch("[A-Za-z0-9-]+", header := settings.forwarded_header):
        raise ValueError(f"--forwarded-header takes a header's name, not {header!r:.80}")
    if header.lower() == "forwarded":
        raise ValueError("nginx cannot read the Forwarded header; name one that holds plain addresses")
    if lines:
        # nginx joins repeated lines of X-Forwarded-For only if the name is spelt this way.
        lines += [f"real_ip_header {header.title()}", "real_ip_recursive on"]
    if log := settings.log:
        target = f"syslog:server={request_log.HOST}:{log.port},tag={log.tag},nohostname"
        lines += ["js_var $admitted", "log_format admitted '$admitted $remote_addr'"]
        lines += [f"access_log {target} admitted if=$admitted"]
        # A line for every request would cost too much. A rate limit that refuses nothing tells which are repeats.
        lines += ["js_var $token_and_address", "limit_req_zone $token_and_address zone=repeats:16m rate=3r/m"]
        lines += ["limit_req zone=repeats", "limit_req_dry_run on"]
    return lines


def _spare_directory(settings: EdgeSettings, directory: Path) -> str:
    """The same after a restart, and a name that another account on the machine cannot guess and take first."""
    return f"/dev/shm/tracer-edge-{hmac.digest(settings.edge_token.encode(), bytes(directory), 'sha256')[:12].hex()}"


def _name_rules(settings: EdgeSettings) -> list[tuple[str, int]]:
    rules = [(settings.unmarked, 1), (settings.marked, 0), (settings.marked and ".", 1)]
    return [(pattern, answer) for pattern, answer in rules if pattern]


def _pattern(expression: str) -> str:
    try:
        re.compile(expression)
    except re.error as error:
        raise ValueError(f"{expression!r} is not a regular expression: {error}") from None
    return json.dumps(f"~{expression}", ensure_ascii=False)


def _quoted(path: Path | str) -> str:
    if "$" in str(path) or not str(path).isprintable():
        raise ValueError(f"nginx cannot use {path}: choose a path without a $ or control codes")
    return json.dumps(str(path), ensure_ascii=False)


def _tls(server: Server, indent: int) -> str:
    if server.scheme != "https":
        return ""
    authorities = ssl.get_default_verify_paths().cafile
    if not authorities:
        raise ValueError(f"no certificates to check {server.name} with: set SSL_CERT_FILE")
    lines = ["server_name on", f"name {server.name}", "verify on", "verify_depth 5"]
    lines += ["protocols TLSv1.2 TLSv1.3", f"trusted_certificate {_quoted(authorities)}"]
    return "".join(f"\n{' ' * indent}proxy_ssl_{line};" for line in lines)


def _keys(issuer: TokenIssuer) -> dict[str, str]:
    """The signing key's public half only."""
    signing = issuer.signing_key
    public = signing.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo) if signing else b""
    mac = (issuer.mac_key or b"").hex()
    return {"mac": mac, "publicKey": base64.b64encode(public).decode(), "pattern": issuer.pattern_key.hex()}
