"""Each user's state in an event, for every screen and route that shows one."""

from collections.abc import Iterable
from dataclasses import dataclass

from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.event import Event
from tracer_service.service.store.users import bans, rules, standings
from tracer_service.service.store.users.bans import Ban
from tracer_service.service.store.users.rules import Standing, State

_USERS_AT_ONCE = 1000


@dataclass(frozen=True)
class Account:
    standing: Standing
    ban: Ban | None

    @property
    def state(self) -> State:
        return rules.state_of(self.standing, banned=self.ban is not None)

    @property
    def can_watch(self) -> bool:
        return self.state not in rules.REFUSALS


async def of_each(db: Database, event: Event, users: Iterable[str]) -> dict[str, Account]:
    """The accounts of those users who are enrolled."""
    wanted, found = list(dict.fromkeys(users)), dict[str, Account]()
    for first in range(0, len(wanted), _USERS_AT_ONCE):
        enrolled, _ = await standings.look_up_each(db, event, wanted[first : first + _USERS_AT_ONCE])
        found |= {each.standing.user: each for each in await with_bans(db, filter(None, enrolled))}
    return found


async def with_bans(db: Database, some: Iterable[Standing]) -> list[Account]:
    listed = list(some)
    return list(map(Account, listed, await bans.of_each(db, [each.user for each in listed])))


async def with_ban(db: Database, standing: Standing) -> Account:
    [account] = await with_bans(db, [standing])
    return account
