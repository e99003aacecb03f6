"""The topics under tracer/v1/{event}/."""

ROOT = "tracer/v1"
# One filter for everything: brokers keep order within a subscription, and heads must stay in line.
EVERYTHING = f"{ROOT}/#"
PROBES = "tracer/probe"
# Stands for an event in probes of the real topics. No event can have this name.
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
    """`event` comes from a stranger's topic, so it may be unfit to publish under."""
    fit = 0 < len(event) <= 256 and event.isprintable() and not {"+", "#"} & set(event)
    return f"{ROOT}/{event if fit else '_'}/rejected"


def split(topic: str) -> tuple[str, str, str]:
    """The event, the kind of message and whatever follows."""
    event, kind, rest, *_ = *topic.removeprefix(ROOT).removeprefix("/").split("/", 2), "", ""
    return event, kind, rest


def check_feed_name(feed: str) -> None:
    if not 0 < len(feed) <= MAX_FEED_NAME or not feed.isprintable() or {"/", "+", "#"} & set(feed):
        raise ValueError(f"a feed name is 1 to {MAX_FEED_NAME} printable characters, without /, + or #")
