"""Playing a stream as two accounts, to check that their segments differ exactly where their patterns do."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import httpx

from tracer_service.edge.stream_check.viewer import CDN_ADDRESS, Refused, Viewer
from tracer_service.errors import UserError
from tracer_service.media.manifests.listing import Address, Listing
from tracer_service.protocol.client.api import ApiError, Client
from tracer_service.system import http
from tracer_service.system.log import Log

log = Log(__name__)
_OWN_ACCOUNTS = ["tracer-check-1", "tracer-check-2"]
_POSITIONS, _HEAD_TOLERANCE = 1 << 15, 3
# With this many matching differences and segments, a shifted stream passes the check less than once in 10,000 times.
_ENOUGH_DIFFERENCES, _ENOUGH_SEGMENTS = 6, 20
# After a mismatch, compare this many segments, so that the size of any shift can be found.
_SEGMENTS_TO_EXPLAIN = 48
_MAX_SHIFT = 1000
_SEGMENTS_FOR_A_SHIFT = 20


@dataclass
class Rendition:
    manifest: str
    title: str
    # `offset` turns a piece's ordinal into a segment number. `basis` says how it was found, for use in messages.
    offset: int
    basis: str
    seen: dict[int, bool] = field(default_factory=dict)
    expected: dict[int, bool] = field(default_factory=dict)
    numbers: dict[str, int] = field(default_factory=dict)
    # Each account's address for the newest segment in which their patterns differ.
    sample: tuple[Address, Address] | None = None
    cache_hits: bool = False
    sizes_differ: bool = False


@dataclass(frozen=True)
class Verdict:
    rendition: str
    # "traceable", "unmarked", "cached", "shifted", "mismatched" or "undecided".
    result: str
    cause: str
    segments: int
    sizes_differ: bool
    shift: int | None = None


@dataclass(frozen=True)
class StreamCheck:
    client: Client
    event: str
    described: dict[str, Any]
    users: list[str]
    viewers: tuple[Viewer, Viewer]
    # A viewer with a forged token.
    stranger: Viewer

    @classmethod
    @asynccontextmanager
    async def opened(
        cls, client: Client, event: str, url: str, users: list[str] | None, kind: str | None, header: str | None
    ) -> AsyncIterator[Self]:
        """Get tokens of this `kind` for the two `users`, or for two accounts that this enrols."""
        async with http.async_client(httpx.URL(url), timeout=20, follow_redirects=True) as player:
            described, users = await client.event(event), await _accounts(client, event, users)
            tokens = [(await client.token(event, each, kind=kind))["token"] for each in users]
            first, second, stranger = (Viewer(player, token, header) for token in (*tokens, tokens[0][::-1]))
            yield cls(client, event, described, users, (first, second), stranger)

    async def run(self, url: str, seconds: float, offset: int | None = None) -> list[Verdict]:
        log.info(f"Watching as {self.users[0]} and {self.users[1]}. A live stream takes 20 to 50 segments.")
        deadline, renditions = time.monotonic() + seconds, dict[tuple[str, str], Rendition]()
        while True:
            listings = {key: each for key, each in (await self.viewers[0].video(url)).items() if each.segments}
            if not listings:
                raise UserError(f"{url} lists no video segment")
            head, theirs = (await self.client.event(self.event))["head"], await self.viewers[1].video(url)
            for (manifest, name), listing in listings.items():
                title = f"{manifest.partition('?')[0].rpartition('/')[2]} {name}".strip()
                rendition = renditions.setdefault((manifest, name), Rendition(manifest, title, 0, ""))
                _set_offset(rendition, listing, head, offset)
                await self._compare(rendition, _both_addresses(listing, theirs.get((manifest, name))), listing.ended)
            settled = all(_is_settled(each.seen, each.expected) for each in renditions.values())
            if settled or all(each.ended for each in listings.values()) or time.monotonic() > deadline:
                return [await self._verdict(each) for each in renditions.values()]
            await asyncio.sleep(self.described["segment_seconds"] / 2)

    async def _differences(self, start: int, count: int) -> list[bool]:
        """Return whether the two accounts' patterns differ, for each of these segments."""
        count = min(count, (self.described["code_length"] or start + count) - start)
        one, other = [await self.client.pattern(self.event, each, start, count) for each in self.users]
        return [a != b for a, b in zip(one, other, strict=True)]

    async def _compare(self, rendition: Rendition, addresses: dict[int, tuple[Address, Address]], ended: bool) -> None:
        """Fetch the new segments as both accounts and compare them.

        Start with the newest, as the oldest may soon be deleted.
        """
        pieces = {ordinal + rendition.offset: both for ordinal, both in addresses.items()}
        wanted = [segment for segment in pieces if segment > max(rendition.seen, default=-1)]
        if wanted:
            rendition.expected |= enumerate(await self._differences(wanted[0], wanted[-1] - wanted[0] + 1), wanted[0])
        for segment in reversed(wanted):
            if _is_settled(rendition.seen, rendition.expected):
                return
            try:
                one, other = [
                    await viewer.segment(rendition.manifest, address)
                    for viewer, address in zip(self.viewers, pieces[segment], strict=True)
                ]
            except Refused as refusal:
                if refusal.status == 404 and not ended and segment < wanted[0] + len(wanted) // 2:
                    return
                raise
            rendition.seen[segment] = one.digest != other.digest
            rendition.cache_hits |= other.from_cache
            rendition.sizes_differ |= one.size != other.size
            if rendition.expected[segment] and segment >= max(
                each for each in rendition.seen if rendition.expected[each]
            ):
                rendition.sample = pieces[segment]

    async def _verdict(self, rendition: Rendition) -> Verdict:
        seen, expected = rendition.seen, rendition.expected
        due, wrong = sum(expected[each] for each in seen), sorted(each for each in seen if seen[each] != expected[each])

        def verdict(result: str, cause: str, shift: int | None = None) -> Verdict:
            return Verdict(rendition.title, result, cause, len(seen), rendition.sizes_differ, shift)

        if not wrong and due:
            return verdict("traceable", f"the segments differ exactly where the patterns do: {due} of {len(seen)}")
        if not wrong:
            return verdict("undecided", f"the patterns are the same in all {len(seen)} segments; try other accounts")
        if not any(seen.values()):
            if await self._is_cached_across_viewers(rendition):
                return verdict("cached", "cached across viewers: a cache in front of the edge must key on the token")
            hint = ", unless the cache that answered ignores the token" if rendition.cache_hits else ""
            return verdict("unmarked", f"unmarked: both accounts got the same {len(seen)} segments{hint}")
        if (shift := await self._shift(seen)) is not None:
            cause = f"shifted by {shift:+,} segments: segment n, {rendition.basis}, has the symbol of n{shift:+}"
            return verdict("shifted", cause, shift)
        partly = all(expected[each] for each in wrong)
        cause = "partly unmarked, or cached across viewers" if partly else "the copies differ where the patterns do not"
        return verdict("unmarked" if partly else "mismatched", f"{cause}: segments {', '.join(map(str, wrong[:8]))}")

    async def _shift(self, seen: dict[int, bool]) -> int | None:
        """Return the smallest shift that explains the differences.

        Also search where the pattern would wrap around, if the edge used a token whose window starts at 0.
        """
        found = set()
        for near in {min(seen), min(seen) % _POSITIONS, min(seen) % 4096}:
            first = max(near - _MAX_SHIFT, 0)
            count = min(near - first + max(seen) - min(seen) + _MAX_SHIFT + 1, _POSITIONS)
            found |= set(_shifts(seen, await self._differences(first, count), first))
        return min(found, key=abs, default=None)

    async def _is_cached_across_viewers(self, rendition: Rendition) -> bool:
        """Return whether a cache is giving one viewer's segment to others.

        There are two signs: the copies differ once a new query string bypasses the cache, or a forged token gets a
        cached segment but is refused an uncached one.
        """
        assert rendition.sample
        manifest, (sample, other) = rendition.manifest, rendition.sample
        if at_cdn := CDN_ADDRESS.search(sample.uri):
            # The edge never gives two variants of a marked segment one address, so the playlist was shared.
            return bool(at_cdn["segment"]) and sample == other
        fresh = [await _digest(each, manifest, sample, f"fresh={secrets.token_hex(8)}") for each in self.viewers]
        if fresh[0] != fresh[1]:
            return True
        missing = replace(sample, uri=f"no-such-{secrets.token_hex(4)}-{sample.uri.rpartition('/')[2]}")
        held, not_held = [await _digest(self.stranger, manifest, each) for each in (sample, missing)]
        return isinstance(held, str) and not_held in (401, 403)


async def _accounts(client: Client, event: str, given: list[str] | None) -> list[str]:
    if given:
        if len(set(given)) != 2 or len(given) != 2:
            raise UserError("give --user twice, with two different accounts")
        return given
    try:
        await client.enrol(event, _OWN_ACCOUNTS)
    except ApiError as error:
        if error.status not in (403, 409):
            raise
        raise UserError(f"cannot enrol two accounts to watch as ({error}); name two with --user") from None
    return _OWN_ACCOUNTS


def _is_settled(seen: Mapping[int, bool], expected: Mapping[int, bool]) -> bool:
    """Return whether enough segments have been compared.

    Both arguments map a segment's number to whether the accounts' copies differ.
    """
    if sum(expected[segment] for segment in seen) < _ENOUGH_DIFFERENCES:
        return False
    agree = all(expected[segment] == differ for segment, differ in seen.items())
    return len(seen) >= (_SEGMENTS_TO_EXPLAIN if any(seen.values()) and not agree else _ENOUGH_SEGMENTS)


def _shifts(seen: Mapping[int, bool], differences: Sequence[bool], first: int) -> list[int]:
    """Return every shift at which `seen` matches `differences`, which starts at segment `first`."""
    if len(seen) < _SEGMENTS_FOR_A_SHIFT:
        return []
    low, high = min(seen), max(seen)
    return [
        shift
        for shift in range(first - low, first + len(differences) - high)
        if all(differences[segment + shift - first] == differ for segment, differ in seen.items())
    ]


def _both_addresses(mine: Listing, theirs: Listing | None) -> dict[int, tuple[Address, Address]]:
    """Map the ordinals of recent segments to each account's address. With a CDN, each viewer has their own playlist."""
    recent = {piece.ordinal: piece.address for piece in mine.segments[-256:]}
    # A listing without segment numbers is a DASH manifest, which is the same for everybody.
    other = {piece.ordinal: piece.address for piece in theirs.segments} if theirs and mine.numbered else recent
    return {ordinal: (address, other[ordinal]) for ordinal, address in recent.items() if ordinal in other}


async def _digest(viewer: Viewer, manifest: str, address: Address, query: str = "") -> str | int | None:
    try:
        return (await viewer.segment(manifest, address, query)).digest
    except Refused as refusal:
        return refusal.status


def _set_offset(rendition: Rendition, listing: Listing, head: int | None, offset: int | None) -> None:
    """Set the rendition's offset from the manifest's ordinals to the event's segment numbers."""
    first, last = listing.segments[0].ordinal, listing.segments[-1].ordinal
    if listing.first_segment is not None:
        rendition.offset, rendition.basis = listing.first_segment - first, "as the origin numbers it"
    elif not listing.numbered:
        # These ordinals restart at each reload, so carry the numbers over from a URI that the previous reload also
        # listed.
        uris = [piece.address.uri for piece in listing.segments]
        shared = next((at for at, uri in enumerate(uris) if uri in rendition.numbers), None)
        newest = last if head is None else head
        rendition.offset = (
            newest - last + (offset or 0) if shared is None else rendition.numbers[uris[shared]] - first - shared
        )
        rendition.basis = "counting from the start" if head is None else "counting back from the head"
        rendition.numbers = {uri: number for number, uri in enumerate(uris, first + rendition.offset)}
    elif not rendition.basis:
        by_head = offset is None and head is not None and abs(head - last) > _HEAD_TOLERANCE
        rendition.offset = (head or 0) - last if by_head else offset or 0
        rendition.basis = "counting back from the head" if by_head else "as the manifest counts from 0"
