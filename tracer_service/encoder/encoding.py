"""The encoder's loop. Once the first picture is encoded, nothing that the source does stops the output."""

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import av
from av.sidedata.sidedata import Type

from tracer_service.encoder import colour, conform, ladder, packaging
from tracer_service.encoder.captions import SEI_STARTS
from tracer_service.encoder.conform import Layout, Picture, Sound
from tracer_service.encoder.connections import Ended
from tracer_service.encoder.ladders import MarkedLadders
from tracer_service.encoder.moments import Moments
from tracer_service.encoder.settings import Settings
from tracer_service.encoder.source import Connected, Item, Source
from tracer_service.encoder.timeline import SAMPLE_RATE, Timeline
from tracer_service.errors import UserError
from tracer_service.system.log import Log
from tracer_service.system.metrics import gauge
from tracer_service.system.processes import heartbeat
from tracer_service.system.troubles import REPEAT_SECONDS, Troubles

if TYPE_CHECKING:
    from prometheus_client import Metric

log = Log(__name__)
# If only the video or only the audio stops, it is filled in so that it lags the other by at most this much.
_MOST_SKEW_SECONDS = 3.0
_WARN_LAG_SECONDS = 3.0
# The source counts as back only after it has sent this much, because a lost connection yields a few last frames as it
# closes.
_RETURN_SECONDS = 1.0
# A few pictures are dropped for jitter in their timestamps. This many in a second mean a higher frame rate.
_MANY_DROPPED = 5
# A live source may run ahead of real time by this burst and this clock ratio, because it sends in bursts and its clock
# differs slightly from ours.
_BURST_SECONDS, _FASTEST_CLOCK = 5.0, 1.01
# A source counts as lost once the output is this far behind the clock with nothing to encode.
_STARVED_SECONDS = 2.0
_SPEED_WINDOW_SECONDS = 10.0


class Pace:
    """Compares the encoder's progress with the clock. The caller supplies all times, in seconds."""

    def __init__(self, now: float, is_file: bool) -> None:
        self._began, self._is_file = now, is_file
        self._recent: deque[tuple[float, float]] = deque([(now, 0.0)])

    def wait_before(self, position: float, now: float) -> float:
        """Return how long to wait, so that the output is not written faster than it plays."""
        elapsed = now - self._began
        return max(position - (elapsed if self._is_file else _BURST_SECONDS + _FASTEST_CLOCK * elapsed), 0)

    def lag(self, position: float, now: float) -> float:
        return now - self._began - position

    def is_starved(self, position: float, last_arrival: float, now: float) -> bool:
        return not self._is_file and min(self.lag(position, now), now - last_arrival) > _STARVED_SECONDS

    def speed(self, position: float, now: float) -> float:
        """Return the recent encoding speed, in seconds of video per second of real time."""
        self._recent.append((now, position))
        while len(self._recent) > 2 and now - self._recent[1][0] > _SPEED_WINDOW_SECONDS:
            self._recent.popleft()
        then, earlier = self._recent[0]
        return (position - earlier) / max(now - then, 1e-3)


@dataclass(frozen=True)
class Progress:
    seconds: float
    total_seconds: float | None
    segments: int
    speed: float
    # Seconds that the output is behind the clock.
    lag: float
    source_missing: bool

    @property
    def is_too_slow(self) -> bool:
        return self.lag > _WARN_LAG_SECONDS and self.speed < 0.98

    @staticmethod
    def metrics(progress: "Progress | None", event: str) -> Iterator["Metric"]:
        is_missing = progress is None or progress.source_missing
        yield gauge("encoder_source_missing", "1 while the source sends nothing.", is_missing, event=event)
        if progress:
            yield gauge("encoder_speed", "Seconds of video encoded each second, lately.", progress.speed, event=event)
            yield gauge("encoder_lag_seconds", "How far the output is behind the clock.", progress.lag, event=event)


class Encoding:
    def __init__(
        self,
        settings: Settings,
        folders: list[Path],
        segment_seconds: float,
        source: Source,
        connected: Connected,
        first: Picture,
    ) -> None:
        self._settings, self._source, layout = settings, source, Layout.of(first)
        self._format = _choose_format(settings, len(folders), segment_seconds, connected, first)
        # A lasting property of the input gets one warning. A fault gets a warning at intervals, while it lasts.
        self._warn_once = Troubles(log, time.monotonic).warn
        self._warn = Troubles(log, time.monotonic, REPEAT_SECONDS).warn
        moments = Moments(settings.event, segment_seconds, not settings.once) if settings.has_spare else None
        self._ladders = MarkedLadders(folders, self._format, settings.strength, settings.key, moments)
        self._timeline, self._pace = (
            Timeline(self._format.rate, len(connected.sounds)),
            Pace(time.monotonic(), settings.address.is_file),
        )
        self._pictures = conform.Pictures(
            self._format.renditions[0].size,
            layout,
            settings.field_rate and first.frame.interlaced_frame,
            self._warn_once,
        )
        self._sounds = [conform.Samples(each.layout, self._warn_once) for each in connected.sounds]
        self._total_seconds = connected.seconds
        self._last_picture: av.VideoFrame | None = None
        self._is_filling, self._damaged_packets, self._dropped_pictures = False, 0, 0
        # While the source is reported as stopped, the output time up to which we have filled in for it. Otherwise None.
        self._filled_until: float | None = None
        self._reported_position = 0.0

    def to_the_end(self, held: list[Item], stop: threading.Event) -> Iterator[Progress]:
        """Encode the frames `held`, and then the source's. Yield the progress once a second, and at the end."""
        for frame in held:
            self._take(frame)
        arrived = shown = time.monotonic()
        failure = None
        while not stop.is_set():
            heartbeat.beat()
            item = self._source.take(0.1)
            if isinstance(item, Ended):
                failure = item.error
                break
            if item is not None:
                self._take(item)
                arrived = time.monotonic()
            if not self._settings.once:
                self._keep_time(arrived, item is None, stop)
            if time.monotonic() - shown >= 1:
                yield self._progress()
                shown = time.monotonic()
        self._add_pictures(self._pictures.flush())
        self._fill_sounds(self._timeline.seconds)
        self._ladders.close()
        if failure:
            raise failure
        yield self._progress()

    def _take(self, item: Item) -> None:
        timeline = self._timeline
        if isinstance(item, Connected):
            self._add_pictures(self._pictures.flush())
            return timeline.restart()
        self._is_filling = False
        if self._filled_until is not None and timeline.seconds > self._filled_until + _RETURN_SECONDS:
            log.info("The source is back.")
            self._filled_until = None
        try:
            pictures = list(self._pictures.convert(item)) if isinstance(item, Picture) else []
            sounds = (
                [(item.track, *each) for each in self._sounds[item.track].convert(item.frame)]
                if isinstance(item, Sound)
                else []
            )
        except (av.FFmpegError, ValueError) as error:
            return self._warn(f"a frame of the source cannot be converted, and is left out: {error}")
        if isinstance(item, Picture):
            self._ladders.captions.take_from(item.frame)
        self._add_pictures(pictures)
        for track, timestamp, samples in sounds:
            shift = timeline.place_sound(timestamp, samples.shape[1], track)
            self._ladders.add_silence(track, shift)
            self._ladders.add_sound(track, samples[:, max(-shift, 0) :])
        if repeats := timeline.fill_pictures(timeline.samples / SAMPLE_RATE - _MOST_SKEW_SECONDS):
            self._warn("the source sends sound but no pictures, so viewers get its last picture")
            self._repeat_picture(repeats)
        if self._fill_sounds(timeline.seconds - _MOST_SKEW_SECONDS):
            where = " on one of its tracks" if len(self._sounds) > 1 else ""
            self._warn(f"the source sends pictures but no sound{where}, so viewers get silence")

    def _fill_sounds(self, until: float) -> bool:
        """Add silence to each sound track that ends before this time, and return whether there was one."""
        silences = [self._timeline.fill_sound(until, track) for track in range(len(self._sounds))]
        for track, silence in enumerate(silences):
            self._ladders.add_silence(track, silence)
        return any(silences)

    def _add_pictures(self, frames: Iterable[av.VideoFrame]) -> None:
        for frame in frames:
            self._last_picture = self._last_picture or frame
            if (repeats := self._timeline.place_picture(frame.time)) is not None:
                self._repeat_picture(repeats)
                self._ladders.add_picture(frame, self._timeline.source_time(self._ladders.frames))
            else:
                self._dropped_pictures += 1
            self._last_picture = frame

    def _repeat_picture(self, count: int) -> None:
        for _ in range(count if self._last_picture else 0):
            assert self._last_picture
            heartbeat.beat()
            self._ladders.add_picture(self._last_picture, self._timeline.source_time(self._ladders.frames))

    def _keep_time(self, arrived: float, is_idle: bool, stop: threading.Event) -> None:
        timeline, now = self._timeline, time.monotonic()
        if is_idle and not self._is_filling and self._pace.is_starved(timeline.seconds, arrived, now):
            if self._filled_until is None:
                log.warning("the source has stopped; viewers get its last picture and silence until it is back")
            self._is_filling = True
        if self._is_filling:
            self._repeat_picture(timeline.fill_pictures(timeline.seconds + self._pace.lag(timeline.seconds, now)))
            self._fill_sounds(timeline.seconds)
            timeline.restart()
            self._filled_until = timeline.seconds
        if wait := self._pace.wait_before(timeline.seconds, now):
            stop.wait(wait)

    def _progress(self) -> Progress:
        position, now = self._timeline.seconds, time.monotonic()
        lag, speed = self._pace.lag(position, now), self._pace.speed(position, now)
        is_missing = self._filled_until is not None
        progress = Progress(position, self._total_seconds, self._ladders.segments, speed, max(lag, 0), is_missing)
        if self._ladders.captions.services and (name := self._format.encoder.format_name) not in SEI_STARTS:
            self._warn_once(f"viewers do not get the CEA-608 and CEA-708 captions, because {name} cannot carry them")
        if progress.is_too_slow and not self._settings.once:
            self._warn(
                f"the encoder is not keeping up: it runs at {speed:.2f}x and is {lag:.0f} s behind. "
                "Use a smaller --ladder, a faster preset or more cores, or check that the source sends in real time",
                "speed",
            )
        if self._source.damaged_packets > self._damaged_packets:
            self._damaged_packets = self._source.damaged_packets
            self._warn(f"{self._damaged_packets:,} packets of the source could not be decoded so far", "damage")
        if self._dropped_pictures >= _MANY_DROPPED * max(position - self._reported_position, 1):
            rate = f"{float(self._format.rate):.5g}"
            self._warn_once(f"the input has more than {rate} pictures a second, and viewers get only {rate}")
        self._dropped_pictures, self._reported_position = 0, position
        return progress


def _choose_format(
    settings: Settings, variants: int, segment_seconds: float, connected: Connected, picture: Picture
) -> packaging.Format:
    first, frame = Layout.of(picture), picture.frame
    size, hdr, fields = first.display_size, first.colour.hdr, 2 if settings.field_rate and frame.interlaced_frame else 1
    if settings.field_rate and fields == 1:
        log.warning("--field-rate changes nothing, because the input's first picture is not interlaced")
    name, levels = settings.encoder or ("libx265" if hdr else "libx264"), colour.light_levels(frame, "libx265")
    codec = packaging.VideoCodec(name, settings.encoder_options, 10 if hdr else 8, levels)
    if hdr and codec.format_name == "h264":
        raise UserError(
            f"the input is HDR ({hdr}), which players do not take in H.264; leave out --encoder, or give one for HEVC"
        )
    if levels and codec.name != "libx265":
        log.warning("viewers do not get the mastering display and light levels, which only libx265 is given")
    rate = conform.output_rate(connected.rate and connected.rate * fields, segment_seconds)
    renditions = ladder.renditions(settings.rungs, size, rate)
    if min(renditions[0].size) > min(size):
        log.warning(f"--ladder scales the input up from {size[0]}x{size[1]}, which costs bits and adds no detail")
    if first.colour.is_unnamed and any((min(each.size) > colour.SD_LINES) != first.colour.is_hd for each in renditions):
        log.warning(
            "the input does not name its colour matrix. Some players then guess it from the picture's size, "
            "and will show the SD and HD renditions in different colours; have the sender signal it"
        )
    if not settings.strength:
        log.warning("with --strength 0 the variants carry no mark, so nobody can be traced")
    kept = [", ".join(map(str, renditions)), f"{float(rate):.5g} frames a second"]
    kept += [f"{hdr} in 10 bits"] if hdr else []
    kept.append(f"with sound: {', '.join(map(str, connected.sounds))}" if connected.sounds else "without sound")
    kept += ["with captions"] if Type.A53_CC in frame.side_data and codec.format_name in SEI_STARTS else []
    log.info(f"Encoding {variants} variants as {'; '.join(kept)}.")
    return packaging.Format(
        renditions,
        rate,
        segment_seconds,
        connected.sounds,
        codec,
        first.colour,
        None if settings.once else settings.window_seconds,
        bool(settings.strength),
    )
