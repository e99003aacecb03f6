"""A user's standing in an event, and the rules that change it. This module has no I/O; standings.py stores it.

A finding in any feed disconnects a user, once. In observe mode it only makes them a suspect. A finding that rests on
evidence from before the user's latest pardon is ignored.

A shared link also makes a user a suspect. It is not watermark evidence, so it never changes `accused`, `finding` or
`pardons`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

from tracer_service.service.store.errors import Conflict
from tracer_service.tracing.feed.log import Action

Status = Literal["active", "suspected", "disconnected"]
# A status says only what was decided in the event. A state also covers the other reasons to refuse a user.
State = Literal["active", "suspected", "left", "disconnected", "banned"]
# The states in which a user gets no token, in the words of the refusal.
REFUSALS: dict[State, str] = {"left": "no longer a subscriber", "disconnected": "disconnected", "banned": "banned"}
# After an operator clears a user of sharing, they are not flagged for it again for this long.
EXCUSED_SECONDS = 3600


@dataclass(frozen=True)
class Standing:
    user: str
    row: int
    disconnected: bool = False
    # Whether `finding` is still in force. A pardon clears this, but keeps `finding` as a record.
    accused: bool = False
    finding: dict[str, Any] | None = None
    pardons: int = 0
    # The number of notices about this user. It gives each notice a stable id and a sequence number.
    notices: int = 0
    # Each reissue gives the user a new revocation id, and revokes the old one for good.
    reissues: int = 0
    # No longer a subscriber. They get no tokens, and keep their row in case they come back.
    left: bool = False
    # The network counts that got the user flagged for sharing. They stay until an operator clears the user.
    sharing: dict[str, int] | None = None
    # In seconds since the epoch. Until then, their present tokens are not flagged for sharing again.
    excused_until: float = 0
    # The time of the latest ban for which the user's tokens were revoked.
    revoked_for_ban: str = ""

    @property
    def suspected(self) -> bool:
        return (self.accused or bool(self.sharing)) and not self.disconnected

    @property
    def was_flagged(self) -> bool:
        """Whether the user was ever suspected or disconnected. A reissue makes at most one notice."""
        return self.notices > self.reissues

    @property
    def status(self) -> Status:
        return "disconnected" if self.disconnected else "suspected" if self.suspected else "active"


@dataclass(frozen=True)
class Change:
    standing: Standing
    notice: dict[str, Any] | None = None
    action: Action | None = None


Rule = Callable[[Standing], Change | None]
_NO_FINDING = dict.fromkeys(("feed", "segment", "score", "threshold"))


def state_of(standing: Standing, banned: bool) -> State:
    if banned:
        return "banned"
    return "left" if standing.left and not standing.disconnected else standing.status


def only_if(rule: Rule, status: Status | None, sequence: int | None) -> Rule:
    """Wrap `rule` so that it applies only if the user's status and notice count are the ones that the operator saw.

    None matches any value.
    """

    def checked(standing: Standing) -> Change | None:
        user = f"user {standing.user!r:.80}"
        if status not in (None, standing.status):
            raise Conflict(f"{user} is {standing.status}, not {status} as expected, so nothing was changed")
        if sequence not in (None, standing.notices):
            raise Conflict(f"{user} has changed since you looked, so nothing was changed; see their history")
        return rule(standing)

    return checked


def made_by(rule: Rule, name: str) -> Rule:
    """`rule`, with the operator's name in its notice."""

    def signed(standing: Standing) -> Change | None:
        change = rule(standing)
        return replace(change, notice=change.notice | {"by": name}) if change and change.notice else change

    return signed


def accuse(standing: Standing, finding: dict[str, Any], pardons: int, enforce: bool) -> Change | None:
    """Apply a feed's finding. `pardons` is how many of the user's pardons that feed had applied at the time."""
    if standing.accused or pardons < standing.pardons:
        return None
    accused = replace(standing, accused=True, finding=finding)
    if standing.disconnected:
        return Change(accused)
    notice = {"type": "disconnect" if enforce else "suspicion", "cause": "evidence", **finding}
    return Change(replace(accused, disconnected=enforce), notice)


def suspect_of_sharing(
    standing: Standing, counts: dict[str, int], reissues: int, now: float, enforce: bool
) -> Change | None:
    """Flag a shared link. `counts` are for the tokens of generation `reissues`, and are ignored if those are old."""
    if standing.disconnected or standing.reissues != reissues or now < standing.excused_until:
        return None
    flagged, grounds = replace(standing, sharing=counts), {"cause": "sharing", **_NO_FINDING, "sharing": counts}
    if enforce:
        notice = {"type": "disconnect", **grounds}
        return Change(replace(flagged, disconnected=True), notice, Action("cut-off", standing.row))
    return None if standing.suspected else Change(flagged, {"type": "suspicion", **grounds})


def disconnect(standing: Standing, note: str) -> Change | None:
    """An operator's disconnect. For a suspect, it confirms the suspicion."""
    if standing.disconnected:
        return None
    grounds = standing.finding if standing.accused and standing.finding else _NO_FINDING
    notice = {"type": "disconnect", "cause": "confirmed" if standing.accused else "manual", **grounds}
    if standing.sharing and not standing.accused:
        notice |= {"cause": "sharing", "sharing": standing.sharing}
    return Change(replace(standing, disconnected=True), notice | {"note": note}, Action("cut-off", standing.row))


def confirm(standing: Standing, note: str) -> Change | None:
    if not standing.accused and not standing.sharing:
        raise Conflict(f"user {standing.user!r:.80} is not a suspect")
    return disconnect(standing, note)


def reinstate(standing: Standing, note: str, detected: int = -1, head: int = -1, now: float = 0) -> Change | None:
    """Reinstate a user. Only an accused user's test restarts: a second test for anyone else would exceed epsilon.

    `detected` and `head` say how far the stream has got. Segments up to there no longer count for the user.
    """
    if standing.status == "active":
        return None
    cleared = replace(standing, disconnected=False, accused=False, pardons=standing.pardons + standing.accused)
    if standing.sharing:
        cleared = replace(cleared, sharing=None, excused_until=now + EXCUSED_SECONDS)
    restore = Action("restore", standing.row) if standing.disconnected else None
    action = Action("pardon", standing.row, detected, head) if standing.accused else restore
    return Change(cleared, {"type": "reinstatement", "note": note}, action)


def reissue(standing: Standing, note: str, after: Rule | None = None, cause: str = "manual") -> Change:
    """Replace the user's revocation id. If the rule `after` makes a change first, one notice reports both."""
    change = (after and after(standing)) or Change(standing, {"type": "reissue", "cause": cause, "note": note})
    return replace(change, standing=replace(change.standing, reissues=standing.reissues + 1, excused_until=0))


def revoke_for_ban(standing: Standing, time: str, note: str) -> Change | None:
    """Revoke the user's tokens, once for the ban that was made at this time."""
    if standing.revoked_for_ban == time:
        return None
    change = reissue(standing, f"banned: {note}" if note else "banned", cause="ban")
    return replace(change, standing=replace(change.standing, revoked_for_ban=time))


def leave(standing: Standing) -> Change | None:
    """Mark the user as no longer a subscriber. This is a reissue, so their tokens are revoked without an accusation."""
    if standing.left:
        return None
    change = reissue(standing, REFUSALS["left"], cause="left")
    return replace(change, standing=replace(change.standing, left=True))


def come_back(standing: Standing) -> Change | None:
    return Change(replace(standing, left=False)) if standing.left else None
