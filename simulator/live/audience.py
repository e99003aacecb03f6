"""Setting up an event for a simulation, and choosing which of its accounts are pirates."""

from random import Random
from typing import Any

from tracer_service.errors import UserError
from tracer_service.protocol.client.api import ApiError, Client


def viewer(number: int) -> str:
    return f"viewer-{number}"


async def ensure_event(client: Client, event: str, defaults: dict[str, Any], asked: dict[str, Any]) -> dict[str, Any]:
    """Return the event's description, creating the event if needed.

    An existing one must have the settings in `asked`.
    """
    try:
        described = await client.event(event)
        if not asked:
            return described
        defaults = described["settings"]
    except ApiError as error:
        if error.status != 404:
            raise
    return await client.create_event(event, defaults | asked)


def check_feeds_are_new(described: dict[str, Any], feeds: list[str]) -> None:
    event, needed = described["event"], len(described["feeds"]) + len(feeds)
    if taken := sorted(set(feeds) & set(described["feeds"])):
        raise UserError(f"event {event} already has a feed {taken[0]}; choose another with --feed")
    if needed > described["max_feeds"]:
        raise UserError(f"event {event} has too little room: run `tracer events set {event} --max-feeds {needed}`")


async def recruit(client: Client, described: dict[str, Any], feed: str, count: int, seed: int) -> list[str]:
    """Return `count` accounts for the pirates. An empty or simulated event is filled with viewers to choose from.

    An event with a real roster gets fresh accounts instead: a simulation must never cut off a customer.
    """
    event, capacity = described["event"], described["users"]
    if described["enrolled"] and not await _is_enrolled(client, event, viewer(0)):
        accounts = [f"{feed}-account-{number}" for number in range(count)]
        await client.enrol(event, accounts)
        return accounts
    if described["enrolled"] < capacity:
        await client.enrol(event, map(viewer, range(capacity)))
    flagged = {each["user"] for each in await client.standings(event)}
    drawn = Random(seed).sample(range(capacity), min(count + len(flagged), capacity))
    accounts = [user for user in map(viewer, drawn) if user not in flagged][:count]
    if len(accounts) < count:
        raise UserError(f"event {event} has {len(accounts)} accounts left, and the pirates need {count}")
    return accounts


async def _is_enrolled(client: Client, event: str, user: str) -> bool:
    try:
        await client.user(event, user)
    except ApiError as error:
        if error.status != 404:
            raise
        return False
    return True
