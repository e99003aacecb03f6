"""A coalition of pirates. They know only their own rows and when they were disconnected."""

from collections.abc import Mapping
from random import Random

from simulator.pirates.attacks import Attack, Picture, build_attack, copy_of
from simulator.pirates.scenario import Scenario
from tracer_service.errors import UserError
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory.restreams import Rota


class Coalition:
    """Accounts are numbered from 0: first the pirates who start at once, then the late ones, then the spares."""

    def __init__(self, scenario: Scenario, settings: EventSettings, random: Random) -> None:
        if scenario.accounts > settings.users:
            raise UserError(f"{scenario.accounts} pirate accounts do not fit among {settings.users} users")
        self._scenario, self._random, self._variants = scenario, random, settings.variants
        self._rota = Rota(scenario.turn, scenario.rotation, scenario.shares or (1.0,))
        self._attack = _mixing(scenario.attack, settings, scenario.theta)
        self._later_attack = _mixing(scenario.switch_to, settings) if scenario.switch_to else self._attack
        self._first = [0] * (scenario.pirates - scenario.late) + [scenario.join_at] * scenario.late
        self._last: dict[int, int] = {}

    def cut_off(self, account: int, last_segment: int) -> None:
        """Record that the account receives nothing after `last_segment`. A spare account takes over, if one is left."""
        self._last[account] = last_segment
        if len(self._first) < self._scenario.accounts:
            self._first.append(last_segment + 1)

    def active(self, segment: int) -> list[int]:
        return [
            account for account, first in enumerate(self._first) if first <= segment <= self._last.get(account, segment)
        ]

    def restream(self, segment: int, held: Mapping[int, int]) -> Picture:
        """Return the picture that the pirates show, given each active account's symbol."""
        attack = self._later_attack if segment >= self._scenario.switch_at else self._attack
        if attack is None:
            return copy_of(held[self._rota.on_air(list(held), self._random)], self._variants)
        return attack(list(held.values()), self._random)


def _mixing(name: str, settings: EventSettings, theta: tuple[float, ...] | None = None) -> Attack | None:
    """Return the attack, or None for pirates who take turns. Those choose by account, whatever symbols they hold."""
    return None if name == "turns" and theta is None else build_attack(name, settings, theta)
