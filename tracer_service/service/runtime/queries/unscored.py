"""Why a feed's detections are not being scored, in words."""

from tracer_service.service.store.event import EventState
from tracer_service.service.store.feeds.status import FeedStatus
from tracer_service.tracing.feed.record import Outcome

# A feed is in trouble after this many unscored detections in a row, or if its detections are still being discarded as
# tainted after this many seconds.
_USELESS_DETECTIONS, _DISCARDING_SECONDS = 30, 120
_REPEATED = "its detections repeat segment numbers. Check the detector's numbering, or give each restream its own feed"
_CAUSES = {
    Outcome.ERASED: "the detector cannot read the mark. Check the pirate's picture, and that your stream is marked",
    Outcome.DUPLICATE: _REPEATED,
    Outcome.CONFLICT: _REPEATED,
    Outcome.UNUSED: "the event's scheme has used all of its segments. Only a new event can trace more",
}


def cause(state: EventState, status: FeedStatus) -> str | None:
    """The cause and the remedy, or None unless the feed has scored nothing for long."""
    useless = {outcome: count for outcome, count in status.unscored.items() if outcome in _CAUSES}
    if sum(useless.values()) >= _USELESS_DETECTIONS:
        return _CAUSES[max(useless, key=useless.__getitem__)]
    since = status.last_scored or status.unscored_since
    tainted = status.unscored.get(Outcome.TAINTED, 0)
    if not (tainted and since and (status.last_detection or 0) - since > _DISCARDING_SECONDS):
        return None
    delay = state.settings.delay_segments
    if delay >= tainted:
        return (
            f"the event's delay is {delay:,} segments, so {delay * state.settings.segment_seconds:,.0f} s of video "
            "are discarded after a catch. If the delay is mistyped, correct it in the event's settings"
        )
    return (
        "everything up to the stream's head at the latest catch is discarded. A restream that lags by minutes "
        "recovers by itself. If the head was wrong, publish the correct one"
    )
