"""The origin as a program: it opens the packager's variants, follows them, and publishes the head."""

import asyncio
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tracer_service.errors import UserError
from tracer_service.origin import storage
from tracer_service.origin.core.paths import servable
from tracer_service.origin.core.schedule import Phase
from tracer_service.origin.core.standby import Head
from tracer_service.origin.folders import Folder
from tracer_service.origin.follower import Follower
from tracer_service.origin.heads import HeadReporter
from tracer_service.origin.output import OutputFolder
from tracer_service.origin.packager import Source
from tracer_service.origin.polling import Server
from tracer_service.protocol.client.api import ApiError
from tracer_service.protocol.client.detector import ServiceAccess
from tracer_service.system.log import Log
from tracer_service.system.metrics import gauge, served
from tracer_service.system.processes import heartbeat
from tracer_service.system.program import Program
from tracer_service.system.urls import bracketed
from tracer_service.system.words import series
from tracer_service.tracing.settings import LETTERS

if TYPE_CHECKING:
    from prometheus_client import Metric

log = Log(__name__)
_POLL_SECONDS, _SERVICE_PATIENCE_SECONDS = 0.05, 2.0
# Matches a URL even with one slash, because programs that treat it as a path collapse "//" to "/".
ADDRESS = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")


@dataclass(frozen=True)
class Uploads:
    address: tuple[str, int]
    password: str = field(repr=False)


@dataclass(frozen=True)
class Settings:
    event: str
    # The origin writes the folder `out`/`event`.
    out: Path
    # The variants from A on, as folders or as manifests' addresses, or else where to take the packager's uploads.
    packager: Sequence[str] | Uploads
    # Publish what is there, and stop.
    once: bool = False
    first_segment: int = 0
    patience: float = 3.0
    # None keeps the last run's, as does `archive_hours`.
    keep_seconds: float | None = None
    mqtt: str | None = None
    metrics: str | None = None
    # The variants of a spare packager, as folders or as manifests' addresses.
    spare: Sequence[str] = ()
    archive_hours: float | None = None


@dataclass(frozen=True)
class Status:
    phase: Phase = Phase.STARTING
    head: Head | None = None


class Origin(Program[Status]):
    def __init__(self, settings: Settings, service: ServiceAccess) -> None:
        super().__init__()
        self._settings, self._service = settings, service
        self._output = OutputFolder(settings.out / servable(f"{settings.event}/"))
        self._follower: Follower | None = None

    @property
    def status(self) -> Status:
        return Status(self._follower.schedule.phase, self._follower.head) if self._follower else Status()

    async def work(self) -> None:
        settings, output = self._settings, self._output
        with ExitStack() as stack:
            sources: Sequence[Source] = ()
            if not isinstance(settings.packager, Uploads):
                sources = self._sources(settings.packager, stack)
            spare = self._spare(sources, stack)
            described = await self._described()
            # A service of an earlier release knows only two.
            variants = described.get("variants", 2) if described else None
            stack.enter_context(output.locked())
            # Uploads are stored in the output folder, so they need its lock.
            if isinstance(settings.packager, Uploads):
                sources = _uploads(settings.packager, output.root / ".ingest", variants, stack)
            if variants and variants != len(sources):
                raise UserError(f"event {settings.event} has {variants} variants, but {len(sources)} are given")
            if spare and len(spare) != len(sources):
                raise UserError(f"give --spare once for each of the {len(sources)} variants, A first")
            self._follower = follower = Follower(
                sources,
                output,
                (described["created"], described["segment_seconds"]) if described else None,
                settings.patience,
                first_segment=settings.first_segment,
                keep_seconds=settings.keep_seconds,
                once=settings.once,
                spare=spare,
                archive_hours=settings.archive_hours,
            )
            if follower.state.on_air:
                log.info(f"Continuing the stream from segment {follower.state.next_segment:,}.", routine=True)
            stack.enter_context(served(settings.metrics, lambda: _metrics(settings.event, follower)))
            reporter = HeadReporter(settings.event, self._service, settings.mqtt, follower, output.root, described)
            await (_publish_once if settings.once else self._follow)(follower, reporter)

    def _spare(self, primary: Sequence[Source], stack: ExitStack) -> Sequence[Source]:
        if not self._settings.spare:
            return ()
        if self._settings.once:
            raise UserError("--once cannot go with --spare, as a finished stream needs no spare")
        published_as = next((each.path for each in primary if isinstance(each, Server)), None)
        spare = self._sources(self._settings.spare, stack, published_as)
        if {*map(_identity, primary)} & {*map(_identity, spare)}:
            raise UserError("--spare must name another packager's folders or addresses than the primary's")
        return spare

    def _sources(self, places: Sequence[str], stack: ExitStack, published_as: str | None = None) -> Sequence[Source]:
        once, wait_seconds = self._settings.once, max(self._settings.patience, 1)
        if all(map(ADDRESS.match, places)):
            first = Server(places[0], published_as, wait_seconds)
            servers = [first, *(Server(place, first.path, wait_seconds) for place in places[1:])]
            if len(set(places)) < len(places):
                raise UserError("the variants must have different addresses")
            for server in servers:
                stack.enter_context(server.polled(once))
            return servers
        if any(map(ADDRESS.match, places)):
            raise UserError("the variants must be all folders or all addresses, not some of each")
        folders = [folder.resolve() for folder in (*map(Path, places), self._output.root)]
        if any(one is not other and one.is_relative_to(other) for one in folders for other in folders):
            raise UserError("the variants and the output must be different folders, none of them inside another")
        if files := [place for place in places if Path(place).is_file()]:
            raise UserError(f"{files[0]} is a file; give the folder that the packager writes")
        if missing := [place for place in places if not Path(place).is_dir()]:
            if once:
                raise UserError(f"there is no folder {missing[0]}")
            log.info(f"Waiting for {series(missing)} to appear.", routine=True)
        return [Folder(Path(place)) for place in places]

    async def _described(self) -> dict[str, Any] | None:
        """Fetch the event. Return None if the service is down but the origin can continue from its saved state."""
        event, out = self._settings.event, self._output.root
        patience = _SERVICE_PATIENCE_SECONDS if not self._settings.once and (out / storage.FILE).exists() else None
        try:
            async with self._service.client() as client, asyncio.timeout(patience):
                described: dict[str, Any] = await client.event(event)
        except (ApiError, TimeoutError) as error:
            if not patience or (isinstance(error, ApiError) and not error.temporary):
                raise
            # Keep the match on air while the service is down.
            log.warning(f"continuing from the state saved in {out}: {str(error) or 'the service does not answer'}")
            return None
        if described["closed"]:
            raise UserError(f"event {event} is closed, so nothing in this stream could be traced")
        return described

    async def _follow(self, follower: Follower, reporter: HeadReporter) -> None:
        reporting = asyncio.create_task(reporter.run())
        try:
            while not self.stopping.is_set():
                reporter.pass_on()
                await asyncio.to_thread(follower.look)
                heartbeat.beat()
                reporter.offer(follower.head)
                if reporting.done():
                    reporting.result()
                await asyncio.sleep(_POLL_SECONDS)
            await reporter.flush()
        finally:
            reporting.cancel()
            await asyncio.gather(reporting, return_exceptions=True)


async def _publish_once(follower: Follower, reporter: HeadReporter) -> None:
    async with reporter.connected() as packager:
        follower.look()
        tracks = [track for track in follower.state.tracks.values() if track.video]
        if bare := [track.title for track in tracks if not any(entry.marked for entry in track.entries)]:
            raise UserError(f"no segment of {bare[0]} is marked: the variants do not line up, or one is missing")
        if head := follower.head:
            await reporter.report_last(packager, head)
            log.info(f"Published up to segment {head.segment:,}.")


def _uploads(uploads: Uploads, root: Path, variants: int | None, stack: ExitStack) -> Sequence[Source]:
    """While the service is down `variants` is None, and the folders of the last run say how many there are."""
    from tracer_service.origin.ingest import receiving

    letters = LETTERS[: variants or max(sum((root / letter).is_dir() for letter in LETTERS), 2)]
    port = stack.enter_context(receiving(uploads.address, root, uploads.password, letters))
    folders = series(f"/{letter}/" for letter in letters)
    log.info(f"Taking uploads under http://{bracketed(uploads.address[0])}:{port}{folders}.")
    return [Folder(root / letter) for letter in letters]


def _identity(source: Source) -> object:
    return source.root.resolve() if isinstance(source, Folder) else source.name


def _metrics(event: str, follower: Follower) -> Iterator["Metric"]:
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

    text = "Video segments, once for each rendition and format."
    segments = CounterMetricFamily("tracer_origin_segments", text, labels=["event", "outcome"])
    for outcome, count in follower.outcomes.items():
        segments.add_metric([event, outcome], count)
    yield segments
    yield gauge("origin_archive_seconds", "How much video the archive holds.", follower.archive.seconds, event=event)
    text = "1 while the spare packager is on air."
    yield gauge("origin_on_spare", text, follower.state.on_spare, event=event)
    text = "1 while the packager that is not on air could take over."
    ready = GaugeMetricFamily("tracer_origin_failover_ready", text, labels=["event"])
    if follower.failover:
        ready.add_metric([event], follower.failover.is_ready)
    yield ready
