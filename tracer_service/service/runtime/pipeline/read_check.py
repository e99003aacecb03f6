"""Checking whether detections are absent because nobody sends any, or because the broker's ACL hides them."""

import asyncio

from tracer_service.protocol.bus import probes
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import connect_to_publish
from tracer_service.system.log import Log

log = Log(__name__)
_EVERY_SECONDS = 3.0
# Probe less often if the result is unclear. That usually means the probe is denied, which fills the broker's log.
_WHEN_UNSURE_SECONDS = 60.0
CAUSE = "the broker's ACL does not let the service read tracer/v1/+/detections/#"


class ReadCheck:
    """Probes the broker on its own connection, because some brokers disconnect a client whose message is denied."""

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
