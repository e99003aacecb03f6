"""Every address that a source has had, and when each played the programme, for the report and for takedown notices."""

from dataclasses import dataclass, replace

from tracer_service.service.runtime.queries.source_table import SourceRow
from tracer_service.service.store.sources.directory import EarlierAddress, Source
from tracer_service.service.store.sources.reports import Sighting


@dataclass(frozen=True)
class Address:
    feed: str
    # Encrypted, as `Source.sealed` is.
    sealed: str
    fingerprint: str
    added: str
    removed: str | None
    sighting: Sighting | None


def of_source(row: SourceRow) -> list[Address]:
    """Oldest first. An address that the source had twice is listed once."""
    source, report, presence = row.source, row.report, row.restream and row.restream.presence
    sighting = report.sighting_at(source.fingerprint) if report else None
    if report and report.shown_until and presence and not report.sighting and not source.earlier:
        # Earlier releases stored no sightings, so the times are those of the feed.
        sighting = Sighting(source.fingerprint, presence.first_seen, presence.last_seen, True)
    found: dict[str, Address] = {}
    had: list[tuple[EarlierAddress | Source, Sighting | None]] = [(each, each.sighting) for each in source.earlier]
    for each, seen in (*had, (source, sighting)):
        before = found[each.fingerprint].sighting if each.fingerprint in found else None
        if before and seen:
            seen = replace(seen, first=before.first, marked=before.marked or seen.marked)
        address = Address(source.feed, each.sealed, each.fingerprint, each.added, each.removed, seen or before)
        found[each.fingerprint] = address
    return list(found.values())
