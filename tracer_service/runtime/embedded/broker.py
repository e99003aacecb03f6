"""The embedded broker's process: rumqttd on a private port, behind the gate. Its arguments are HOST and PORT."""

import asyncio
import logging
import resource
import sys
from contextlib import suppress

from iotcore import IotCoreBroker

from tracer_service.bus.address import BrokerAddress
from tracer_service.bus.connection import BrokerUnavailable, connect
from tracer_service.runtime.embedded.gate import MAX_PACKET, Gate
from tracer_service.runtime.embedded.ports import LOOPBACK, free_port

_CHECK_SECONDS = 1.0
_FAILED_CHECKS = 3
# Three for each of the 10,000 clients that rumqttd allows.
_OPEN_FILES = 32_000


async def serve(host: str, port: int) -> str:
    """Returns the cause if rumqttd stops accepting connections. One of its threads can die while the others go on."""
    private = BrokerAddress(LOOPBACK, free_port())
    # rumqttd logs every packet as an error.
    logging.getLogger("rumqttd").setLevel(logging.CRITICAL)
    IotCoreBroker(listen=private.host, port=private.port, max_payload_size=MAX_PACKET).start()
    while await _refusal(private):
        await asyncio.sleep(0.01)
    await asyncio.start_server(Gate(private).serve, host, port)
    failures, cause = 0, None
    while failures < _FAILED_CHECKS:
        await asyncio.sleep(_CHECK_SECONDS)
        cause = await _refusal(private)
        failures = failures + 1 if cause else 0
    return f"the broker accepts no connections: {cause}"


async def _refusal(address: BrokerAddress) -> str | None:
    try:
        # Always the same name, because rumqttd keeps a record of every client that it has seen.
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
