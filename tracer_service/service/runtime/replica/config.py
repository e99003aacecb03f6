"""The service's settings. Each is a TRACER_* variable, or a file named by TRACER_*_FILE."""

import difflib
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from pydantic import AfterValidator, ByteSize, Field, FilePath, SecretStr, ValidationError, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from tracer_service.errors import UserError
from tracer_service.protocol.bus import topics
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.tokens import TokenIssuer
from tracer_service.service.notices import akamai, webhook
from tracer_service.service.store.connection.address import RedisAddress
from tracer_service.system import text_files
from tracer_service.system.urls import DEFAULT_LISTEN, split_listen

_CLI_VARIABLES = ("TRACER_SRT_PASSPHRASE", "TRACER_URL", "TRACER_SOURCE_MASTER_KEY")
# Matches the variables that Kubernetes sets for a Service whose name starts with "tracer".
_SERVICE_LINK = re.compile(r"\w+_(SERVICE_(HOST|PORT\w*)=|PORT_\d+_\w+=|PORT=(tcp|udp|sctp)://)")


class ConfigError(UserError):
    """The service cannot start as configured. The message is one line and holds no secret."""


def _hex_key(secret: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[0-9a-fA-F]{64}", secret.get_secret_value()):
        raise UserError("must be 64 hex digits; make one with `openssl rand -hex 32`")
    return secret


def _bearer(secret: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[!-~]+", secret.get_secret_value()):
        raise UserError("must be ASCII without spaces")
    return secret


def _web_address(secret: SecretStr) -> SecretStr:
    # The path and query may contain "@", so credentials can be recognised only if they are percent-encoded.
    with suppress(ValueError, httpx.InvalidURL):
        url = httpx.URL(secret.get_secret_value())
        if url.scheme in ("http", "https") and url.host and url.port != 0 and not url.fragment:
            return secret
    raise UserError("must be an http:// or https:// address, with any password in it percent-encoded")


def _listen(address: str) -> str:
    split_listen(address)
    return address


def notice_kinds(listed: str) -> list[str]:
    """Parse a comma-separated list of notice types."""
    kinds = [kind.strip() for kind in listed.split(",")]
    if unknown := [kind for kind in kinds if kind not in topics.NOTICES]:
        raise UserError(f"{unknown[0]!r} is not one of {', '.join(topics.NOTICES)}")
    return kinds


def _notice_kinds(listed: str) -> str:
    notice_kinds(listed)
    return listed


def networks(listed: str) -> list[IPv4Network | IPv6Network]:
    """Parse a comma-separated list of IP addresses and networks."""
    return [ip_network(each, strict=False) for each in listed.replace(",", " ").split()]


def _networks(listed: str) -> str:
    if any(not each.prefixlen for each in networks(listed)):
        raise UserError("must name your proxies; if it allowed every address, anyone could sign in under any name")
    return listed


HexKey = Annotated[SecretStr, AfterValidator(_hex_key)]
Bearer = Annotated[SecretStr, AfterValidator(_bearer)]
WebAddress = Annotated[SecretStr, AfterValidator(_web_address)]
Listen = Annotated[str, AfterValidator(_listen)]


class Config(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="TRACER_", env_ignore_empty=True, frozen=True)

    listen: Listen = DEFAULT_LISTEN
    embedded: Path | None = None
    mqtt_listen: Listen | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    memory_limit: ByteSize = ByteSize(8 << 30)
    column_budget: ByteSize = ByteSize(64 << 20)
    threads: int = Field(1, ge=1, le=64)
    snapshot_seconds: float = Field(1.0, gt=0)
    park_seconds: float = Field(30.0, gt=0)

    master_key: HexKey | None = None
    api_token: Bearer | None = None
    edge_token: Bearer | None = None
    read_token: Bearer | None = None
    watcher_token: Bearer | None = None
    sign_in_proxies: Annotated[str, AfterValidator(_networks)] = ""
    sign_in_header: str = Field("X-Forwarded-Email", pattern=r"^[A-Za-z0-9-]+$")
    ingest_password: SecretStr | None = None

    redis: SecretStr | None = None
    redis_password: SecretStr | None = None
    redis_sentinel_password: SecretStr | None = None
    redis_ca: FilePath | None = None
    redis_cert: FilePath | None = None
    redis_key: FilePath | None = None
    wait_replicas: int = Field(0, ge=0)

    mqtt: SecretStr | None = None
    mqtt_password: SecretStr | None = None
    mqtt_ca: FilePath | None = None
    mqtt_cert: FilePath | None = None
    mqtt_key: FilePath | None = None

    token_mac_key: HexKey | None = None
    token_pattern_key: HexKey | None = None
    token_signing_key: SecretStr | None = None
    token_key_id: str = Field("1", pattern=r"^[A-Za-z0-9_-]{1,32}$")
    token_vendor: int = Field(245, ge=1, le=255)

    webhook_url: WebAddress | None = None
    webhook_secret: SecretStr | None = None
    webhook_notices: Annotated[str, AfterValidator(_notice_kinds)] = ",".join(topics.NOTICES)

    akamai_url: WebAddress | None = None
    akamai_list_id: int | None = Field(None, ge=0)
    akamai_client_token: SecretStr | None = None
    akamai_client_secret: SecretStr | None = None
    akamai_access_token: SecretStr | None = None
    akamai_duration: int = Field(86_400, ge=akamai.MIN_DURATION)

    @classmethod
    def load(cls, **flags: Any) -> Self:
        """Read the settings. Flags that are not None override files, and files override environment variables."""
        given = {name: value for name, value in flags.items() if value is not None}
        try:
            return cls(**_from_files() | given)
        except ValidationError as errors:
            error = errors.errors()[0]
            where = f"{variable(str(error['loc'][0]))}: " if error["loc"] else ""
            raise ConfigError(where + error["msg"].removeprefix("Value error, ")) from None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.embedded and self.redis:
            raise UserError("give --embedded or --redis, not both")
        akamai_names = [
            f"akamai_{name}" for name in ("url", "list_id", "client_token", "client_secret", "access_token")
        ]
        for group in (["webhook_url", "webhook_secret"], akamai_names):
            missing = [name for name in group if getattr(self, name) is None]
            given = [name for name in group if name not in missing]
            if missing and given:
                raise UserError(f"{variable(missing[0])} is missing: it is required with {variable(given[0])}")
        tokens = [
            reveal(token) for token in (self.api_token, self.edge_token, self.read_token, self.watcher_token) if token
        ]
        if len(set(tokens)) < len(tokens):
            raise UserError("the admin, edge, watcher and read-only tokens must differ")
        try:
            webhook.secret_bytes(reveal(self.webhook_secret))
        except ValueError:
            raise UserError("TRACER_WEBHOOK_SECRET starts with whsec_ but is not base64") from None
        if self.redis:
            self.redis_address()
        if self.mqtt:
            try:
                self.broker_address().tls_context()
            except OSError as error:
                raise UserError(f"the broker's TLS files are unusable: {error}") from None
        if not self.embedded:
            self.token_issuer()
        return self

    def require(self, *names: str) -> None:
        if missing := [name for name in names if getattr(self, name) is None]:
            flag = f"--{missing[0]} or " if missing[0] in ("redis", "mqtt") else ""
            raise ConfigError(f"set {flag}{variable(missing[0])}, or run with --embedded DIR")

    def redis_address(self) -> RedisAddress:
        address = RedisAddress.parse(reveal(self.redis))
        return replace(
            address,
            password=reveal(self.redis_password) or address.password,
            sentinel_password=reveal(self.redis_sentinel_password) or None,
            **self._tls_files("redis", address.tls),
        )

    def broker_address(self) -> BrokerAddress:
        address = BrokerAddress.parse(reveal(self.mqtt))
        password = reveal(self.mqtt_password) or address.password
        return replace(address, password=password, **self._tls_files("mqtt", address.tls))

    def token_issuer(self) -> TokenIssuer | None:
        if bool(self.token_pattern_key) != bool(self.token_mac_key or self.token_signing_key):
            raise UserError("tokens need TRACER_TOKEN_PATTERN_KEY and a MAC key or a signing key")
        if not self.token_pattern_key:
            return None
        pattern_key, mac_key = (bytes.fromhex(reveal(key)) for key in (self.token_pattern_key, self.token_mac_key))
        signing_key = _p256_key(reveal(self.token_signing_key)) if self.token_signing_key else None
        return TokenIssuer(self.token_key_id, self.token_vendor, pattern_key, mac_key or None, signing_key)

    def _tls_files(self, peer: str, tls: bool) -> dict[str, Any]:
        files = {f"{part}_file": getattr(self, f"{peer}_{part}") for part in ("ca", "cert", "key")}
        if any(files.values()) and not tls:
            raise UserError(f"TLS files are set for {peer}, but its address does not start with {peer}s")
        return {name: str(path) for name, path in files.items() if path}


def variable(setting: str) -> str:
    return f"TRACER_{setting.upper()}"


def reveal(secret: SecretStr | None) -> str:
    return secret.get_secret_value() if secret else ""


def _from_files() -> dict[str, Any]:
    values = {}
    for name in Config.model_fields:
        if path := os.environ.get(f"{variable(name)}_FILE"):
            try:
                values[name] = text_files.read(Path(path))
            except (OSError, UnicodeError) as error:
                raise ConfigError(f"{variable(name)}_FILE: cannot read {path}: {type(error).__name__}") from None
    return values


def _p256_key(pem: str) -> ec.EllipticCurvePrivateKey:
    try:
        key = load_pem_private_key(pem.encode(), None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey) or not isinstance(key.curve, ec.SECP256R1):
        raise UserError("TRACER_TOKEN_SIGNING_KEY must be an unencrypted P-256 private key in PEM form")
    return key


def warnings_about(config: Config) -> Iterator[str]:
    """Describe the settings that are accepted, but are probably mistakes."""
    known = [variable(name) + ending for name in Config.model_fields for ending in ("", "_FILE")]
    for name, value in sorted(os.environ.items()):
        ours = name.upper().startswith("TRACER_") and not _SERVICE_LINK.match(f"{name}={value}")
        if ours and name.upper() not in (*known, *_CLI_VARIABLES):
            near = difflib.get_close_matches(name.upper(), known, 1, 0.8)
            yield f"{name} is not a setting" + (f"; did you mean {near[0]}?" if near else "")
        elif ours and value and os.environ.get(f"{name}_FILE"):
            yield f"{name} is ignored, because {name}_FILE is set too"
    if config.webhook_secret and not reveal(config.webhook_secret).startswith("whsec_"):
        yield (
            "TRACER_WEBHOOK_SECRET does not start with whsec_, so Standard Webhooks libraries will reject every "
            "signature; make one with: echo whsec_$(openssl rand -base64 32)"
        )
