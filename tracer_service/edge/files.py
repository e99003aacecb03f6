"""Writing the edge's folder: nginx.conf from its template, the shipped scripts, and this deployment's secrets."""

import base64
import hmac
import ipaddress
import json
import os
import re
import shutil
import ssl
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

    def __post_init__(self) -> None:
        if not re.fullmatch("[A-Za-z0-9-]+", self.forwarded_header):
            raise UserError(f"--forwarded-header takes a header's name, not {self.forwarded_header!r:.80}")
        if self.forwarded_header.lower() == "forwarded":
            raise UserError("nginx cannot read the Forwarded header; name one that holds plain addresses")

    @property
    def address(self) -> str:
        return f"{urls.bracketed(self.host)}:{self.port}"

    @property
    def worker_count(self) -> int:
        return self.workers or os.cpu_count() or 1


def write(settings: EdgeSettings, directory: Path) -> Path:
    """Write the edge's folder, and return the path of nginx.conf.

    At run time, nginx also keeps the revocation lists, the cache and the playlist templates in this folder.
    """
    directory = directory.resolve()
    text = configuration(settings, directory)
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


def configuration(settings: EdgeSettings, directory: Path, **other_machine: object) -> str:
    """Return the text of nginx.conf. `other_machine` replaces the template's values that describe this machine."""
    # Imported here, because the simulator imports this module for commands that run no edge.
    import jinja2

    if settings.reply_cache and {"?", ";"} & set(str(directory)):
        raise UserError(f"nginx's Lua module cannot use {directory}: choose a path without a ? or a ;")
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"quoted": _quoted, "pattern": _pattern, "network": _network}
    machine = {
        "modules": [nginx.js_module(), *(nginx.lua_modules() if settings.reply_cache else [])],
        "is_root": not os.geteuid(),
        "name_servers": addresses.name_servers(),
        "script_folders": [directory],
        "spare_folder": _spare_directory(settings, directory),
        "origin_folder": f"{settings.origin.resolve()}/" if isinstance(settings.origin, Path) else None,
    }
    return templates.get_template("nginx.conf.j2").render(
        machine | other_machine, edge=settings, folder=directory, log_host=request_log.HOST, authorities=_authorities
    )


def _spare_directory(settings: EdgeSettings, directory: Path) -> str:
    """Return the fallback folder in shared memory.

    Its name is stable across restarts. It is derived from a secret, so that another local account cannot create it
    first.
    """
    return f"/dev/shm/tracer-edge-{hmac.digest(settings.edge_token.encode(), bytes(directory), 'sha256')[:12].hex()}"


def _network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text))
    except ValueError as error:
        raise UserError(f"--trusted-proxy takes an address or a network, such as 10.0.0.0/8: {error}") from None


def _pattern(expression: str) -> str:
    try:
        re.compile(expression)
        expression.encode()
    except (re.error, UnicodeError) as error:
        raise UserError(f"{expression!r} is not a regular expression: {error}") from None
    return json.dumps(f"~{expression}", ensure_ascii=False)


def _quoted(value: Path | str) -> str:
    """Return the text as one argument of a directive, in quotes if it needs them."""
    if "$" in (text := str(value)) or not text.isprintable():
        raise UserError(f"nginx cannot use {text}: choose a path without a $ or control codes")
    return text if re.fullmatch(r"[\w/.:-]+", text, re.ASCII) else json.dumps(text, ensure_ascii=False)


def _authorities(server: Server) -> str:
    if not (file := ssl.get_default_verify_paths().cafile):
        raise UserError(f"no certificates to check {server.name} with: set SSL_CERT_FILE")
    return file


def _keys(issuer: TokenIssuer) -> dict[str, str]:
    """Return the keys that the edge needs. The private half of the signing key is left out."""
    signing = issuer.signing_key
    public = signing.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo) if signing else b""
    mac = (issuer.mac_key or b"").hex()
    return {"mac": mac, "publicKey": base64.b64encode(public).decode(), "pattern": issuer.pattern_key.hex()}
