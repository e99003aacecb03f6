"""Counting the networks that use each account at one edge, in bounded memory. No I/O and no clock.

Nearly every account uses one network, and is not reported unless the service asks for it. The service hears of the
others when they gain a network, and again at intervals. It gets hashes, never addresses.
"""

import hmac
import math
import socket
from collections import OrderedDict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import islice

WINDOW_SECONDS = 60
# For one account at one edge. An event's limit must be below it.
MOST_NETWORKS = 256
MOST_IN_A_REPORT = 5000
# When a table is full, the account that has been idle longest is dropped.
MOST_SINGLE, MOST_SPREAD = 200_000, 5000
_REPEAT_SECONDS = 15
# Even with the key, 256 IPv4 networks fit each hash. A collision can only lower a count.
_HASH_BYTES = 2
_ENOUGH_TO_TELL = 100


@dataclass(slots=True)
class _Spread:
    # When each network was last seen.
    networks: dict[bytes, float]
    reported: float = -math.inf
    has_grown: bool = True


def network_of(address: bytes) -> bytes:
    """The /24 or /48 of an address as nginx writes it."""
    if b"." in address:
        return address.rpartition(b".")[0].removeprefix(b"::ffff:")
    try:
        return socket.inet_pton(socket.AF_INET6, address.decode())[:6]
    except (OSError, ValueError):
        # Such as "unix:", for a proxy on a socket.
        return b""


class NetworkCounter:
    """An account is `event/revocation id/row`, as edge.js writes it."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        # Hashes of different keys must not be added up: one network would count twice.
        self.key_id = hmac.digest(key, b"key id", "sha256")[:4].hex()
        self._single: OrderedDict[bytes, tuple[bytes, float]] = OrderedDict()
        self._spread: OrderedDict[bytes, _Spread] = OrderedDict()
        self._wanted: Collection[bytes] = ()
        # How many accounts with several networks were dropped for lack of room.
        self.dropped = 0

    def add(self, account: bytes, address: bytes, now: float) -> None:
        network = network_of(address)
        if spread := self._spread.get(account):
            self._spread.move_to_end(account)
            if network in spread.networks or len(spread.networks) < MOST_NETWORKS:
                spread.has_grown |= network not in spread.networks
                spread.networks[network] = now
            return
        last = self._single.pop(account, None)
        if last and last[0] != network and now - last[1] < WINDOW_SECONDS:
            return self._start_spread(account, dict([last, (network, now)]))
        self._single[account] = network, now
        if len(self._single) > MOST_SINGLE:
            self._single.popitem(last=False)

    def want(self, accounts: Iterable[str]) -> None:
        """These are so near the limit that one network at this edge can decide."""
        self._wanted = {each.encode() for each in accounts}
        for account in self._wanted:
            if last := self._single.pop(account, None):
                self._start_spread(account, dict([last]))

    def report(self, now: float) -> dict[str, dict[str, float]]:
        """The accounts that are due, longest wait first, with the seconds since each hashed network was seen."""
        self._expire(now)
        found, room = dict[str, dict[str, float]](), MOST_IN_A_REPORT
        for account, spread in sorted(self._spread.items(), key=lambda each: each[1].reported):
            is_due = spread.has_grown or now - spread.reported >= _REPEAT_SECONDS
            if is_due and len(spread.networks) <= room:
                room -= len(spread.networks)
                spread.reported, spread.has_grown = now, False
                # The latest sighting wins if two hashes collide.
                seen = sorted(spread.networks.items(), key=lambda each: each[1])
                found[account.decode()] = {self._hash(account, each): round(now - at, 1) for each, at in seen}
        return found

    def sees_one_network(self) -> bool:
        """Whether many accounts all come from the same network, as they do behind a proxy that is not trusted."""
        latest = [network for network, _ in islice(reversed(self._single.values()), _ENOUGH_TO_TELL)]
        return len(latest) == _ENOUGH_TO_TELL and len(set(latest)) == 1

    def _start_spread(self, account: bytes, networks: dict[bytes, float]) -> None:
        self._spread[account] = _Spread(networks)
        if len(self._spread) > MOST_SPREAD:
            self._spread.popitem(last=False)
            self.dropped += 1

    def _expire(self, now: float) -> None:
        oldest = now - WINDOW_SECONDS
        while self._single and next(iter(self._single.values()))[1] <= oldest:
            self._single.popitem(last=False)
        for account, spread in list(self._spread.items()):
            spread.networks = {network: at for network, at in spread.networks.items() if at > oldest}
            if len(spread.networks) < (1 if account in self._wanted else 2):
                del self._spread[account]
                if spread.networks:
                    self._single[account] = spread.networks.popitem()

    def _hash(self, account: bytes, network: bytes) -> str:
        """It differs between accounts, so it does not show who shares a network."""
        return hmac.digest(self._key, account + b" " + network, "sha256")[:_HASH_BYTES].hex()
