"""Counting the networks that use each account at one edge, in bounded memory. No I/O and no clock.

Nearly every account uses one network, and is reported only if the service asks for it. Other accounts are reported when
they gain a network, and again at intervals. Reports contain hashes of networks, never addresses.
"""

import hmac
import math
import socket
from collections import OrderedDict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import islice

from tracer_service.protocol.reports import MOST_IN_A_REPORT, MOST_NETWORKS, WINDOW_SECONDS

# The sizes of the tables of single-network and multi-network accounts. A full table drops its longest-idle account.
MOST_SINGLE, MOST_MULTI = 200_000, 5000
_REPEAT_SECONDS = 15
# The hash is short, so that even with the key, each value matches 256 IPv4 networks. Collisions only lower a count.
_HASH_BYTES = 2
_PROXY_CHECK_ACCOUNTS = 100


@dataclass(slots=True)
class _MultiNetwork:
    # When each network was last seen.
    networks: dict[bytes, float]
    reported: float = -math.inf
    has_grown: bool = True


def network_of(address: bytes) -> bytes:
    """Return the /24 (IPv4) or /48 (IPv6) network of an address from nginx's log."""
    if b"." in address:
        return address.rpartition(b".")[0].removeprefix(b"::ffff:")
    try:
        return socket.inet_pton(socket.AF_INET6, address.decode())[:6]
    except (OSError, ValueError):
        # The address is not an IP address. For example, nginx logs "unix:" for a proxy on a Unix socket.
        return b""


class NetworkCounter:
    """Counts each account's networks. An account is identified as `event/revocation id/row`, as edge.js logs it."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        # Identifies the key. The service must not combine hashes made with different keys: one network would count
        # twice.
        self.key_id = hmac.digest(key, b"key id", "sha256")[:4].hex()
        self._single: OrderedDict[bytes, tuple[bytes, float]] = OrderedDict()
        self._multi: OrderedDict[bytes, _MultiNetwork] = OrderedDict()
        self._wanted: Collection[bytes] = ()
        # How many accounts with several networks were dropped for lack of room.
        self.dropped = 0

    def add(self, account: bytes, address: bytes, now: float) -> None:
        network = network_of(address)
        if multi := self._multi.get(account):
            self._multi.move_to_end(account)
            if network in multi.networks or len(multi.networks) < MOST_NETWORKS:
                multi.has_grown |= network not in multi.networks
                multi.networks[network] = now
            return
        last = self._single.pop(account, None)
        if last and last[0] != network and now - last[1] < WINDOW_SECONDS:
            return self._start_multi(account, dict([last, (network, now)]))
        self._single[account] = network, now
        if len(self._single) > MOST_SINGLE:
            self._single.popitem(last=False)

    def want(self, accounts: Iterable[str]) -> None:
        """Report these accounts even if they use only one network here.

        The service asks for accounts that are so near the limit that one more network matters.
        """
        self._wanted = {each.encode() for each in accounts}
        for account in self._wanted:
            if last := self._single.pop(account, None):
                self._start_multi(account, dict([last]))

    def report(self, now: float) -> dict[str, dict[str, float]]:
        """Return the accounts that are due to be reported, with the seconds since each hashed network was last seen.

        If they do not all fit, those that have waited longest go first.
        """
        self._expire(now)
        found, room = dict[str, dict[str, float]](), MOST_IN_A_REPORT
        for account, multi in sorted(self._multi.items(), key=lambda each: each[1].reported):
            is_due = multi.has_grown or now - multi.reported >= _REPEAT_SECONDS
            if is_due and len(multi.networks) <= room:
                room -= len(multi.networks)
                multi.reported, multi.has_grown = now, False
                # The latest sighting wins if two hashes collide.
                seen = sorted(multi.networks.items(), key=lambda each: each[1])
                found[account.decode()] = {self._hash(account, each): round(now - at, 1) for each, at in seen}
        return found

    def sees_one_network(self) -> bool:
        """Whether many accounts all come from the same network, as they do behind a proxy that is not trusted."""
        latest = [network for network, _ in islice(reversed(self._single.values()), _PROXY_CHECK_ACCOUNTS)]
        return len(latest) == _PROXY_CHECK_ACCOUNTS and len(set(latest)) == 1

    def _start_multi(self, account: bytes, networks: dict[bytes, float]) -> None:
        self._multi[account] = _MultiNetwork(networks)
        if len(self._multi) > MOST_MULTI:
            self._multi.popitem(last=False)
            self.dropped += 1

    def _expire(self, now: float) -> None:
        oldest = now - WINDOW_SECONDS
        while self._single and next(iter(self._single.values()))[1] <= oldest:
            self._single.popitem(last=False)
        for account, multi in list(self._multi.items()):
            multi.networks = {network: at for network, at in multi.networks.items() if at > oldest}
            if len(multi.networks) < (1 if account in self._wanted else 2):
                del self._multi[account]
                if multi.networks:
                    self._single[account] = multi.networks.popitem()

    def _hash(self, account: bytes, network: bytes) -> str:
        """Hash a network together with the account, so that reports do not reveal which accounts share a network."""
        return hmac.digest(self._key, account + b" " + network, "sha256")[:_HASH_BYTES].hex()
