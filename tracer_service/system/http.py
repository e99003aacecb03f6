"""Setting up every HTTP client: its proxy, from the environment's variables, and the certificates that it trusts.

httpx's own choice of proxy sends loopback requests to the proxy, and fails on entries that the request would never use.
"""

import ipaddress
import ssl
from contextlib import suppress
from functools import cache
from typing import Any
from urllib.request import getproxies

import httpx
from socksio import SOCKSError

from tracer_service.errors import UserError

# httpx does not wrap the errors of its SOCKS library, so callers must catch both.
FAILURES = (httpx.HTTPError, SOCKSError)


class BadProxy(UserError):
    def __init__(self, variable: str, host: str) -> None:
        super().__init__(f"{variable} must be an http, https or socks5 address; correct it, or add {host} to NO_PROXY")
        self.variable = variable


# Loading them takes longer than a short command's request.
certificates = cache(httpx.create_ssl_context)


@cache
def any_certificate() -> ssl.SSLContext:
    """For a pirate's server only. It accepts any certificate, and weak ciphers and keys too."""
    context = httpx.create_ssl_context(verify=False)
    context.set_ciphers("DEFAULT:@SECLEVEL=0")
    return context


def client(url: httpx.URL, **options: Any) -> httpx.Client:
    """A client with the right proxy for this address. `options` are httpx's."""
    return httpx.Client(transport=httpx.HTTPTransport(proxy=proxy_for(url), verify=certificates()), **options)


def async_client(url: httpx.URL, **options: Any) -> httpx.AsyncClient:
    return httpx.AsyncClient(transport=httpx.AsyncHTTPTransport(proxy=proxy_for(url), verify=certificates()), **options)


def proxy_for(url: httpx.URL) -> httpx.Proxy | None:
    proxies = getproxies()
    kind = url.scheme if url.scheme in proxies else "all"
    exempt = ["localhost", "127.0.0.0/8", "::1", "0.0.0.0", "::", *proxies.get("no", "").replace(",", " ").split()]
    if kind not in proxies or any(_covers(entry.lower(), url) for entry in exempt):
        return None
    try:
        return httpx.Proxy(proxies[kind] if "://" in proxies[kind] else f"http://{proxies[kind]}")
    except (ValueError, httpx.InvalidURL):
        raise BadProxy(f"{kind.upper()}_PROXY", url.host) from None


def _covers(entry: str, url: httpx.URL) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(url.host) in ipaddress.ip_network(entry.strip("[]"), strict=False)
    domain = entry.rpartition("://")[2].lstrip("*.")
    return entry == "*" or any(f".{name}".endswith(f".{domain}") for name in (url.host, url.netloc.decode()))
