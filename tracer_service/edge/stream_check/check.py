"""Playing a stream as two accounts, to check that their segments differ exactly where their patterns do."""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace

from tracer_service.edge.stream_check import comparison
from tracer_service.edge.stream_check.viewer import CDN_ADDRESS, Refused, Viewer
from tracer_service.errors import UserError
from tracer_service.media.manifests.listing import Address, Listing

# Takes `start` and `count`, and returns whether the two accounts' patterns differ in each of those segments.
Differences = Callable[[int, int], Awaitable[list[bool]]]
_POSITIONS, _HEAD_TOLERANCE = 1 << 15, 3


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
    viewers: tuple[Viewer, Viewer]
    # A viewer with a forged token.
    stranger: Viewer
    differences: Differences
    head: Callable[[], Awaitable[int | None]]

    async def run(self, url: str, seconds: float, pause: float, offset: int | None = None) -> list[Verdict]:
        deadline, renditions = time.monotonic() + seconds, dict[tuple[str, str], Rendition]()
        while True:
            listings = {key: each for key, each in (await self.viewers[0].video(url)).items() if each.segments}
            if not listings:
                raise UserError(f"{url} lists no video segment")
            head, theirs = await self.head(), await self.viewers[1].video(url)
            for (manifest, name), listing in listings.items():
                title = f"{manifest.partition('?')[0].rpartition('/')[2]} {name}".strip()
                rendition = renditions.setdefault((manifest, name), Rendition(manifest, title, 0, ""))
                _set_offset(rendition, listing, head, offset)
                await self._compare(rendition, _both_addresses(listing, theirs.get((manifest, name))), listing.ended)
            settled = all(comparison.is_settled(each.seen, each.expected) for each in renditions.values())
            if settled or all(each.ended for each in listings.values()) or time.monotonic() > deadline:
                return [await self._verdict(each) for each in renditions.values()]
            await asyncio.sleep(pause)

    async def _compare(self, rendition: Rendition, addresses: dict[int, tuple[Address, Address]], ended: bool) -> None:
        """Fetch the new segments as both accounts and compare them.

        Start with the newest, as the oldest may soon be deleted.
        """
        pieces = {ordinal + rendition.offset: both for ordinal, both in addresses.items()}
        wanted = [segment for segment in pieces if segment > max(rendition.seen, default=-1)]
        if wanted:
            rendition.expected |= enumerate(await self.differences(wanted[0], wanted[-1] - wanted[0] + 1), wanted[0])
        for segment in reversed(wanted):
            if comparison.is_settled(rendition.seen, rendition.expected):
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
            hint = ", unless the cache that answered ignores the token" * rendition.cache_hits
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
            first = max(near - comparison.MAX_SHIFT, 0)
            count = min(near - first + max(seen) - min(seen) + comparison.MAX_SHIFT + 1, _POSITIONS)
            found |= set(comparison.shifts(seen, await self.differences(first, count), first))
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
