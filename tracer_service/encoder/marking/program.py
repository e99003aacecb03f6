"""The marker as a program. Once the first picture is marked, nothing that the source or a destination does stops it."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import av
import cv2

from tracer_service.encoder import event_settings
from tracer_service.encoder.address import Address
from tracer_service.encoder.connections import Ended
from tracer_service.encoder.encoding import Pace, Progress
from tracer_service.encoder.input_program import InputProgram
from tracer_service.encoder.marking.destinations import Destination
from tracer_service.encoder.marking.feeds import MarkedFeeds
from tracer_service.encoder.marking.source import Passed, Source
from tracer_service.encoder.moments import Moments
from tracer_service.errors import UserError
from tracer_service.media.transport_stream import TICKS, WRAP
from tracer_service.system.log import Log
from tracer_service.system.metrics import served
from tracer_service.system.processes import heartbeat
from tracer_service.system.troubles import REPEAT_SECONDS, Troubles
from tracer_service.tracing.settings import LETTERS, MAX_VARIANTS

if TYPE_CHECKING:
    from prometheus_client import Metric

log = Log(__name__)
# After this long without a picture, the other tracks are sent on without one.
_NO_PICTURE_SECONDS = 2.0


@dataclass(frozen=True)
class Settings:
    event: str
    address: Address
    # A file or an address for each variant.
    destinations: Sequence[str]
    # None takes the event's.
    segment_seconds: float | None = None
    strength: float = 1.0
    once: bool = False
    loop: bool = False
    programme: int | None = None
    encoder_options: Mapping[str, str] = field(default_factory=dict)
    metrics: str | None = None
    # By default, the mark's key is random for each run.
    key: bytes | None = field(default=None, repr=False)


class Marking(InputProgram[Settings]):
    async def work(self) -> None:
        settings, places = self._settings, self._settings.destinations
        if not 2 <= len(places) <= MAX_VARIANTS or len({settings.address.text, *places}) <= len(places):
            raise UserError("give --to once for each variant, each with its own file or address")
        seconds, _ = await event_settings.of(self._service, settings.event, settings.segment_seconds, len(places))
        cv2.setNumThreads(1)
        self._destinations: list[Destination] = []
        self._troubles = Troubles(log, time.monotonic, REPEAT_SECONDS)
        with ExitStack() as stack:
            stack.enter_context(served(settings.metrics, self._metrics))
            for letter, place in zip(LETTERS.upper(), places, strict=False):
                self._destinations.append(stack.enter_context(closing(Destination(letter, place, not settings.once))))
            source = stack.enter_context(
                closing(Source(settings.address, settings.programme, settings.once, settings.loop))
            )
            moments = Moments(settings.event, seconds, not settings.once)
            self._mark(
                source,
                MarkedFeeds(self._destinations, moments, settings.strength, settings.key, settings.encoder_options),
            )
        if settings.once and (lost := [each for each in self._destinations if each.loss]):
            raise UserError(f"{lost[0]} is incomplete: {lost[0].loss}")

    def _mark(self, source: Source, feeds: MarkedFeeds) -> None:
        settings, pace = self._settings, None
        pictured = shown = time.monotonic()
        damaged, is_missing, failure = 0, False, None
        last_ticks: int | None = None
        while not self.stopping.is_set():
            heartbeat.beat()
            item, now = source.take(0.1), time.monotonic()
            if isinstance(item, Ended):
                failure = item.error or (
                    None if pace else UserError(f"{settings.address} holds no picture that can be decoded")
                )
                break
            if isinstance(item, Passed):
                feeds.hold(item)
            elif item:
                if not pace:
                    pictures = f"{item.frame.width}x{item.frame.height} {item.frame.format.name}"
                    log.info(f"Marking {pictures}. Every other track passes untouched.")
                if not pace or is_missing:
                    pace = Pace(now - feeds.seconds, settings.address.is_file)
                    self._troubles.end("source", "The source is back.")
                self._check_order(last_ticks, item.ticks)
                last_ticks = item.ticks
                try:
                    feeds.add(item)
                except (UserError, av.FFmpegError) as error:
                    if not feeds.seconds or settings.once:
                        raise UserError(str(error)) from None
                    self._troubles.warn(f"pictures are left out: {error}", "pictures")
                if not settings.once:
                    self.stopping.wait(pace.wait_before(feeds.seconds, time.monotonic()))
                pictured = time.monotonic()
            if is_missing := now - pictured > _NO_PICTURE_SECONDS:
                feeds.flush()
            if pace and now - shown >= 1:
                if source.damaged_packets > damaged:
                    damaged = source.damaged_packets
                    self._troubles.warn(f"{damaged:,} pictures of the source could not be decoded so far", "damage")
                self._report(feeds, pace, is_missing)
                shown = now
        feeds.flush()
        if failure:
            raise failure
        if pace:
            self._report(feeds, pace, False)

    def _check_order(self, last_ticks: int | None, ticks: int) -> None:
        if last_ticks is not None and TICKS <= (back := (last_ticks - ticks) % WRAP) < WRAP // 2:
            self._troubles.warn(
                f"the source's timestamps went back by {back / TICKS:,.0f} s, and so do the feeds'; "
                "restart your encoders and packagers together if they stop",
                "timestamps",
            )

    def _report(self, feeds: MarkedFeeds, pace: Pace, is_missing: bool) -> None:
        now = time.monotonic()
        lag, speed = max(pace.lag(feeds.seconds, now), 0), pace.speed(feeds.seconds, now)
        progress = Progress(feeds.seconds, None, feeds.segments, speed, lag, is_missing)
        if is_missing:
            self._troubles.warn("the source sends no pictures, so neither do the feeds until it is back", "source")
        elif progress.is_too_slow and not self._settings.once:
            self._troubles.warn(
                f"marking runs at {speed:.2f}x and is {lag:.0f} s behind; use a faster preset or more cores", "speed"
            )
        self._update(progress)

    def _metrics(self) -> Iterator["Metric"]:
        from prometheus_client.core import GaugeMetricFamily

        yield from Progress.metrics(self._progress, self._settings.event)
        text = "1 while a variant's feed is not being delivered."
        family = GaugeMetricFamily("tracer_encoder_destination_down", text, labels=["event", "variant"])
        for each in self._destinations:
            family.add_metric([self._settings.event, each.variant], each.is_down)
        yield family
