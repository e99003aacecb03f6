"""Identifying the caller: by a shared token, by an operator's own token, or by a sign-in proxy's header."""

import hashlib
import hmac
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from ipaddress import IPv6Address, ip_address

from starlette.datastructures import Headers

from tracer_service.service.runtime.replica.config import Config, networks, reveal
from tracer_service.service.store import team
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.team import RoleName


class Role(StrEnum):
    ADMIN = "admin"
    OPERATOR = "operator"
    READER = "read-only"
    EDGE = "edge"
    WATCHER = "watcher"


PEOPLE = (Role.ADMIN, Role.OPERATOR, Role.READER)
_ROLES: dict[RoleName, Role] = {"admin": Role.ADMIN, "operator": Role.OPERATOR, "viewer": Role.READER}


@dataclass(frozen=True)
class Caller:
    role: Role
    # An operator's name, or a label such as "(admin token)". They cannot clash: names may not contain brackets.
    name: str


class NotLetIn(Exception):
    """The sign-in proxy has identified the caller, but the request is refused. The message says why."""


class Callers:
    def __init__(self, config: Config, db: Database) -> None:
        shared = {
            Role.ADMIN: config.api_token,
            Role.EDGE: config.edge_token,
            Role.READER: config.read_token,
            Role.WATCHER: config.watcher_token,
        }
        self._digests = {role: _digest(reveal(token)) for role, token in shared.items() if token}
        self._db, self._proxies, self._header = db, networks(config.sign_in_proxies), config.sign_in_header

    async def identify(self, method: str, peer: str, headers: Headers) -> Caller | None:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        token, signed_in = token.strip() if scheme.lower() == "bearer" else "", self._signed_in(peer, headers)
        if shared := self._with_shared_token(token):
            return replace(shared, name=signed_in) if signed_in else shared
        if token.startswith(team.TOKEN_PREFIX):
            operator = await team.operator_with_token(self._db, token)
        elif signed_in:
            # Prevent cross-site request forgery. Another site's form would carry the proxy's cookie, but cannot send
            # this content type.
            if method not in ("GET", "HEAD") and not headers.get("content-type", "").startswith("application/json"):
                raise NotLetIn("a change through the sign-in proxy needs the header Content-Type: application/json")
            if not (operator := await team.operator_named(self._db, signed_in)):
                raise NotLetIn(
                    f"{signed_in!r} is signed in, but is not an operator; ask an admin to run `tracer operators add`"
                )
        else:
            return None
        return Caller(_ROLES[operator.role], operator.name) if operator else None

    def _with_shared_token(self, token: str) -> Caller | None:
        """Look up a shared token. All digests are compared, so that timing reveals neither a token nor its length."""
        offered = _digest(token)
        matches = [role for role, digest in self._digests.items() if hmac.compare_digest(offered, digest)]
        return Caller(matches[0], f"({matches[0]} token)") if matches else None

    def _signed_in(self, peer: str, headers: Headers) -> str | None:
        # Reject a repeated header: one value may have come from the client, if the proxy failed to remove it.
        if not self._proxies or len(names := headers.getlist(self._header)) != 1:
            return None
        with suppress(ValueError):
            address, name = ip_address(peer), names[0].encode("latin-1").decode().strip()
            address = (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address
            if any(address in network for network in self._proxies) and name.isprintable():
                return name[:128]
        return None


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()
