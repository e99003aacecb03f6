"""Telling a broker that has no detections for the tracer from one that withholds them."""

import asyncio

import structlog

from tracer_service.bus import probes
from tracer_service.bus.address import BrokerAddress
from tracer_service.bus.connection import connect_to_publish

log = structlog.get_logger(__name__)
_EVERY_SECONDS = 3.0
# Where the probe cannot tell, it is mostly being denied, which fills a broker's log.
_WHEN_UNSURE_SECONDS = 60.0
CAUSE = "the broker's ACL does not let the tracer read tracer/v1/+/detections/#"


class ReadCheck:
    """It has a connection of its own: some brokers drop a client for a denied message."""

    def __init__(self, address: BrokerAddress) -> None:
        self._address = address
        self._heard = self.denied = False

    def heard_detection(self) -> None:
        self._heard, self.denied = True, False

    async def watch(self) -> None:
        async with connect_to_publish(self._address) as connection:
            while connection.alive:
                self._heard = False
                await asyncio.sleep(_EVERY_SECONDS)
                allowed = self._heard or await probes.may_read(connection, *probes.DETECTIONS)
                was_denied, self.denied = self.denied, allowed is False and not self._heard
                if self.denied and not was_denied:
                    log.error("nothing can be traced", cause=CAUSE)
                if allowed is None and (connection.alive or not connection.hears_refusals):
                    await asyncio.sleep(_WHEN_UNSURE_SECONDS)
