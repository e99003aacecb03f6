"""Emptying the outbox. Each destination has its own task and its own place, so none waits for another."""

import httpx

from tracer_service.delivery.akamai import AkamaiRevocation
from tracer_service.delivery.destination import Destination
from tracer_service.delivery.webhook import Webhook
from tracer_service.runtime import signals
from tracer_service.runtime.config import reveal
from tracer_service.runtime.context import Context
from tracer_service.runtime.loops import forever, woken
from tracer_service.store import outbox
from tracer_service.store.event import Event, EventState, read_states

_POLL_SECONDS = 1.0


def destinations(context: Context, client: httpx.AsyncClient) -> list[Destination]:
    config = context.config
    found: list[Destination] = [context.publisher]
    if config.webhook_url:
        found.append(Webhook(client, reveal(config.webhook_url), reveal(config.webhook_secret)))
    if config.akamai_list_id is not None:
        credentials = (
            reveal(config.akamai_client_token),
            reveal(config.akamai_client_secret),
            reveal(config.akamai_access_token),
        )
        url = reveal(config.akamai_url)
        found.append(AkamaiRevocation(client, url, config.akamai_list_id, config.akamai_duration, credentials))
    return found


async def serve(context: Context, destination: Destination) -> None:
    with context.signals.listen(signals.NEW_NOTICE) as notice:

        async def step() -> None:
            if not await _deliver_round(context, destination):
                await woken(notice, _POLL_SECONDS)

        # A refused MQTT attempt costs nothing; other people's servers get longer pauses.
        await forever(f"deliver to {destination.name}", step, 0.5 if destination is context.publisher else 10)


async def _deliver_round(context: Context, destination: Destination) -> bool:
    """One batch for each event that has any. An event whose notices are refused holds up no other."""
    events = await context.catalogue.all()
    states = await read_states(context.db, events)
    owed = [pair for pair in zip(events, states, strict=True) if pair[1].undelivered(destination.name) > 0]
    failures = []
    for event, state in owed:
        try:
            await _deliver_batch(context, destination, event, state)
        except Exception as error:
            context.metrics.delivery_failures.labels(destination.name).inc()
            failures.append(error)
    if failures and len(failures) == len(owed):
        raise failures[0]
    return bool(owed)


async def _deliver_batch(context: Context, destination: Destination, event: Event, state: EventState) -> None:
    first = state.notices - state.undelivered(destination.name)
    notices = await outbox.to_deliver(context.db, event, first, destination.batch)
    await destination.deliver(notices)
    await outbox.mark_delivered(context.db, event, destination.name, first + len(notices))
    context.metrics.delivered.labels(destination.name).inc(len(notices))
