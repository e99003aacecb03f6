"""The links of the chain that a drill proves, and when each has worked or failed. This module has no I/O."""

from dataclasses import dataclass, field, replace

from tracer_service.service.runtime.drill.account import LONGEST_SECONDS, Trace
from tracer_service.service.store.sources.drills import Drill, Link
from tracer_service.service.store.sources.tasks import Progress

LINKS: dict[Link, str] = {
    "watcher": "A watcher takes the drill",
    "edge": "The edge admits the test account",
    "video": "Its video arrives, and is encoded again",
    "mark": "The watcher reads the mark in that copy",
    "broker": "The detections reach the service",
    "trace": "The test account is traced",
    "refusal": "The edge refuses it with 403",
    "notice": "The notice is delivered",
}
# How long each link may take after the one before it. The video's links get this many segments on top.
_PATIENCE: dict[Link, float] = {"watcher": 20, "edge": 10, "broker": 20, "refusal": 20, "notice": 30}
_VIDEO_SECONDS, _VIDEO_SEGMENTS = 30, 10
# A working chain reads nearly every segment as the test account's variant. Once this many segments are scored, a
# smaller matching share than this means a fault, and not bad luck.
_SEGMENTS_TO_JUDGE, _LEAST_MATCHING = 40, 0.85


@dataclass(frozen=True)
class Facts:
    progress: Progress
    trace: Trace
    segment_seconds: float
    # Why each destination does not have the test account's notice yet, by its name.
    undelivered: dict[str, str] = field(default_factory=dict)
    # What the origin says is wrong with the stream, or "".
    stream_fault: str = ""


def advanced(drill: Drill, facts: Facts, now: float) -> Drill:
    """The drill with every link that has now worked. It is finished if all have, or if the next one has failed."""
    if facts.trace.scored > drill.scored:
        drill = replace(drill, scored=facts.trace.scored, scored_at=now)
    for link in (each for each in LINKS if each not in drill.passed):
        if not _has_worked(link, drill, facts):
            cause = _failure(link, drill, facts, now)
            return replace(drill, finished=now, failed=link, cause=cause) if cause else drill
        drill = replace(drill, passed=drill.passed | {link: now})
    return replace(drill, finished=now)


def _has_worked(link: Link, drill: Drill, facts: Facts) -> bool:
    progress, is_disconnected = facts.progress, drill.notice is not None
    return {
        "watcher": progress.watcher is not None,
        "edge": progress.edge_status == 200,
        "video": progress.read > 0 or progress.phase not in ("connecting", "refused"),
        "mark": progress.read > 0,
        "broker": facts.trace.scored > 0,
        "trace": facts.trace.finding is not None,
        # The manifest is refused, and the player has stopped getting video too.
        "refusal": is_disconnected and progress.edge_status == 403 and progress.phase == "refused",
        "notice": is_disconnected and not facts.undelivered,
    }[link]


def _failure(link: Link, drill: Drill, facts: Facts, now: float) -> str:
    """Return why the link has failed, or "" if it may still work within its time limit."""
    trace, waited = facts.trace, now - max([drill.started, *drill.passed.values()])
    patience = _PATIENCE.get(link) or _VIDEO_SECONDS + _VIDEO_SEGMENTS * facts.segment_seconds
    if link == "trace":
        if trace.scored >= _SEGMENTS_TO_JUDGE and trace.matching < _LEAST_MATCHING * trace.scored:
            return (
                f"only {trace.matching} of {trace.scored} segments were the test account's variant. A cache may give "
                "one viewer's segments to another, or the variants are in the wrong order; run `tracer check-stream`"
            )
        if now - drill.started > LONGEST_SECONDS:
            return f"{trace.scored:,} segments in {LONGEST_SECONDS // 60} minutes were too few for this event's scheme"
        waited = now - drill.scored_at
    return _cause(link, facts) if waited > patience else ""


def _cause(link: Link, facts: Facts) -> str:
    status, said = facts.progress.edge_status, facts.progress.cause
    if link == "watcher":
        return "no watcher of this release is running, or none can read this event's originals; see their logs"
    if link == "edge":
        hint = {401: "; do the edge and the service have the same token keys?", 404: "; is the address right?"}
        return f"the edge answers {status}{hint.get(status, '')}" if status else said or "the edge does not answer"
    if link == "broker":
        return f"the watcher's detections do not arrive; {said or 'do it and the service use the same broker?'}"
    if link == "refusal":
        seen = "still gives it video" if status in (200, 403) else f"answers {status or 'nothing'} and not 403"
        return f"the test account is disconnected, but the edge {seen}; check its revocation list, and any cache"
    if link == "notice":
        return "; ".join(f"{name}: {cause or 'not sent yet'}" for name, cause in facts.undelivered.items())
    stopped = "no more segments are read" if link == "trace" else "the watcher gives no cause"
    return "; ".join(filter(None, [facts.stream_fault, said])) or stopped
