"""The embedded broker's process: rumqttd on a private port, behind the proxy in gate.py. Arguments: HOST PORT."""

import asyncio
import logging
import resource
import sys
from contextlib import suppress

from iotcore import IotCoreBroker

from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import BrokerUnavailable, connect
from tracer_service.service.runtime.embedded.gate import MAX_PACKET, Gate
from tracer_service.system.urls import LOOPBACK, free_port

_CHECK_SECONDS = 1.0
_FAILED_CHECKS = 3
# Each client needs three sockets (two in the proxy, one in rumqttd), and rumqttd allows 10,000 clients.
_OPEN_FILES = 32_000


async def serve(host: str, port: int) -> str:
    """Run the broker until rumqttd stops accepting connections, and return the cause.

    rumqttd is polled because one of its threads can die while the process keeps running.
    """
    private = BrokerAddress(LOOPBACK, free_port())
    # rumqttd logs every packet as an error.
    logging.getLogger("rumqttd").setLevel(logging.CRITICAL)
    IotCoreBroker(listen=private.host, port=private.port, max_payload_size=MAX_PACKET).start()
    while await _connection_error(private):
        await asyncio.sleep(0.01)
    await asyncio.start_server(Gate(private).serve, host, port)
    failures, cause = 0, None
    while failures < _FAILED_CHECKS:
        await asyncio.sleep(_CHECK_SECONDS)
        cause = await _connection_error(private)
        failures = failures + 1 if cause else 0
    return f"the broker accepts no connections: {cause}"


async def _connection_error(address: BrokerAddress) -> str | None:
    try:
        # Reuse one client id, because rumqttd keeps a record of every id that it has seen.
        async with connect(address, "tracer-broker-check", forget=True):
            return None
    except BrokerUnavailable as error:
        return str(error)


def _allow_many_clients() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


if __name__ == "__main__":
    _allow_many_clients()
    sys.exit(asyncio.run(serve(sys.argv[1], int(sys.argv[2]))))
