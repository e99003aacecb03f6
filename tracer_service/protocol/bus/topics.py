"""The topics under tracer/v1/{event}/."""

from tracer_service.errors import UserError

ROOT = "tracer/v1"
# Use a single subscription. Brokers keep order only within one, and heads must stay in order with detections.
EVERYTHING = f"{ROOT}/#"
PROBES = "tracer/probe"
# The event name that probes use in the real topics. No real event can have this name.
PROBE_EVENT = "_probe"
MAX_FEED_NAME = 128

NOTICES = {
    "creation": "created",
    "disconnect": "disconnects",
    "reinstatement": "reinstatements",
    "reissue": "reissues",
    "suspicion": "suspects",
}
OUTGOING = frozenset({*NOTICES.values(), "rejected"})


def detections(event: str, feed: str) -> str:
    check_feed_name(feed)
    return f"{ROOT}/{event}/detections/{feed}"


def head(event: str) -> str:
    return f"{ROOT}/{event}/head"


def notice(event: str, kind: str) -> str:
    return f"{ROOT}/{event}/{NOTICES[kind]}"


def rejected(event: str) -> str:
    """The topic for refusals.

    `event` comes from an untrusted topic, so "_" replaces it if it is not valid in a topic.
    """
    fit = 0 < len(event) <= 256 and event.isprintable() and not {"+", "#"} & set(event)
    return f"{ROOT}/{event if fit else '_'}/rejected"


def split(topic: str) -> tuple[str, str, str]:
    """Split a topic into the event, the kind of message and the rest. Missing parts are ""."""
    event, kind, rest, *_ = *topic.removeprefix(ROOT).removeprefix("/").split("/", 2), "", ""
    return event, kind, rest


def check_feed_name(feed: str) -> None:
    if not 0 < len(feed) <= MAX_FEED_NAME or not feed.isprintable() or {"/", "+", "#"} & set(feed):
        raise UserError(f"a feed name is 1 to {MAX_FEED_NAME} printable characters, without /, + or #")
