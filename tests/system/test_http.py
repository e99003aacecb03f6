import asyncio
import os

import pytest

from tracer_service import ApiError, Client


@pytest.fixture
def variables(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    return monkeypatch


@pytest.mark.parametrize(("scheme", "greeting"), [("http", b"GET http://tracer.invalid/v1"), ("socks5", b"\x05")])
async def test_a_distant_service_is_reached_through_the_proxy(variables, scheme, greeting):
    heard = []

    async def proxy(reader, writer):
        heard.append(await reader.read(100))
        writer.close()

    async with await asyncio.start_server(proxy, "127.0.0.1", 0) as server:
        variables.setenv("ALL_PROXY", f"{scheme}://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        variables.setenv("NO_PROXY", "fd00::/8,acer.invalid")
        async with Client("http://tracer.invalid", "token") as client:
            with pytest.raises(ApiError, match="cannot reach"):
                await client.events()
    assert heard[0].startswith(greeting)


@pytest.mark.parametrize(
    ("url", "exemption"),
    [
        ("http://[fd00::7]", "fd00::/8"),
        ("http://10.1.2.3", "a.invalid, 10.0.0.0/8"),
        ("http://tracer.svc.invalid", ".svc.invalid"),
        ("http://tracer.invalid:8080", "tracer.invalid:8080"),
        ("http://tracer.invalid", "*"),
    ],
)
def test_an_unusable_proxy_matters_only_to_addresses_that_need_it(variables, url, exemption):
    """Making a client sends nothing."""
    variables.setenv("HTTP_PROXY", "socks4://user:S3cret@127.0.0.1:1")
    with pytest.raises(ValueError, match="HTTP_PROXY must be") as refused:
        Client(url)
    assert "S3cret" not in str(refused.value)
    variables.setenv("NO_PROXY", exemption)
    Client(url)
