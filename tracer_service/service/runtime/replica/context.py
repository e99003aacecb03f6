"""The objects that all of a replica's tasks and routes share."""

import secrets
import socket
from collections.abc import Iterator

from tracer_service.service.notices.akamai import AkamaiRevocation
from tracer_service.service.notices.destination import Destination
from tracer_service.service.notices.webhook import Webhook
from tracer_service.service.runtime.replica.config import Config, notice_kinds, reveal
from tracer_service.service.runtime.replica.inventory import Inventory
from tracer_service.service.runtime.replica.memory import Memory
from tracer_service.service.runtime.replica.metrics import Metrics
from tracer_service.service.runtime.replica.publisher import Publisher
from tracer_service.service.runtime.replica.refusals import Refusals
from tracer_service.service.runtime.replica.scoring import Scoring
from tracer_service.service.runtime.replica.wakeups import Wakeups
from tracer_service.service.store.catalogue import Catalogue
from tracer_service.service.store.connection.database import Database


class Context:
    def __init__(self, config: Config) -> None:
        self.config, self.token_issuer = config, config.token_issuer()
        # The folder's lock guarantees a single embedded replica. A fixed name lets it reuse its leases after a restart.
        self.replica = "embedded" if config.embedded else f"{socket.gethostname()}-{secrets.token_hex(4)}"
        self.db = Database(config.redis_address(), config.wait_replicas)
        self.catalogue = Catalogue(self.db, bytes.fromhex(reveal(config.master_key)))
        self.inventory = Inventory(self.catalogue)
        self.wakeups = Wakeups(self.db)
        self.publisher = Publisher(config.broker_address())
        self.destinations: list[Destination] = [self.publisher, *_external_destinations(config)]
        self.destination_names = [destination.name for destination in self.destinations]
        self.metrics = Metrics(self.inventory, self.destination_names, config.memory_limit)
        self.refusals = Refusals(self.db, self.metrics, self.publisher)
        self.memory = Memory(int(config.memory_limit))
        self.scoring = Scoring()

    async def close(self) -> None:
        self.scoring.close()
        for destination in self.destinations:
            await destination.close()
        await self.db.close()


def _external_destinations(config: Config) -> Iterator[Destination]:
    if config.webhook_url:
        yield Webhook(reveal(config.webhook_url), reveal(config.webhook_secret), notice_kinds(config.webhook_notices))
    if config.akamai_list_id is not None:
        credentials = (
            reveal(config.akamai_client_token),
            reveal(config.akamai_client_secret),
            reveal(config.akamai_access_token),
        )
        yield AkamaiRevocation(reveal(config.akamai_url), config.akamai_list_id, config.akamai_duration, credentials)
