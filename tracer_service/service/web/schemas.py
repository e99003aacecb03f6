"""The JSON bodies and replies."""

from dataclasses import MISSING, Field, fields
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BaseModel, ConfigDict, StringConstraints, create_model

from tracer_service.service.store.users.rules import State
from tracer_service.tracing.schemes import SCHEMES
from tracer_service.tracing.settings import MAX_ENROLMENT, MAX_USER_ID, EventSettings

UserId = Annotated[str, StringConstraints(min_length=1, max_length=MAX_USER_ID, pattern=r"^[^\x00-\x1f\x7f]*$")]


UserState = Annotated[
    State, pydantic.Field(description="What to show for the user. Only `active` and `suspected` users get tokens.")
]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid")


def _setting(setting: Field[Any]) -> tuple[Any, Any]:
    """Describe a setting for OpenAPI only.

    EventSettings validates it, so that the API and the CLI give the same errors.
    """
    kind, within = setting.metadata["kind"], setting.metadata["within"]
    among = list(SCHEMES) if setting.name == "scheme" else setting.metadata["among"]
    schema: dict[str, Any] = pydantic.TypeAdapter(list[float] if kind is tuple else kind).json_schema()
    schema |= {"minimum": within[0], "maximum": within[1]} if within else {}
    schema |= {"enum": list(among)} if among else {}
    if setting.default is None:
        schema = {"anyOf": [schema, {"type": "null"}]}
    default = ... if setting.default is MISSING else setting.default
    return Annotated[Any, pydantic.WithJsonSchema(schema)], pydantic.Field(
        default, description=setting.metadata["text"]
    )


_SETTINGS: dict[str, Any] = {setting.name: _setting(setting) for setting in fields(EventSettings)}
Settings = create_model("Settings", __base__=Body, **_SETTINGS)
# Accept every setting in a change, so that one that cannot be changed gets an error that says why.
_OPTIONAL: dict[str, Any] = {
    name: (kind, pydantic.Field(None, description=described.description))
    for name, (kind, described) in _SETTINGS.items()
}
_EXPECT: Any = (
    create_model("ExpectedSettings", __base__=Body, **_OPTIONAL) | None,
    pydantic.Field(None, description="Change nothing unless these settings have these values."),
)
Change = create_model("Change", __base__=Body, **_OPTIONAL, expect=_EXPECT)


class Enrolment(Body):
    users: list[UserId] = pydantic.Field(max_length=MAX_ENROLMENT, fail_fast=True)


class ReplayRequest(Body):
    feed: str | None = pydantic.Field(None, description="Replay this feed's log.")
    detections: list[Any] | None = pydantic.Field(None, max_length=1_000_000, description="Or trace these.")


class Problem(BaseModel):
    detail: str


class EventReply(BaseModel):
    """The event's settings, with its scheme's options and derived parameters, and its state."""

    model_config = ConfigDict(extra="allow")

    event: str
    users: int
    scheme: str
    revision: int
    max_colluders: int
    epsilon: float
    delay_segments: int
    max_feeds: int
    mode: str
    segment_seconds: float
    variants: int
    enrolment: str
    threshold: float
    bound: Literal["proven", "conditional", "none"]
    bound_note: str
    commitment: str
    created: str
    closed: str | None
    ended: bool = pydantic.Field(description="Whether the match is over. Until it is closed, it takes recordings.")
    head: int | None
    enrolled: int
    disconnected: int
    accusations: int = pydantic.Field(description="Disconnects so far, reinstated or not.")
    feeds: list[str]
    undelivered: dict[str, int]
    bytes_per_feed: int
    column_key: str
    code_length: int | None = pydantic.Field(description="The segments that a supplied code has.")
    settings: dict[str, Any] = pydantic.Field(description="The settings at creation, which the commitment covers.")
    changes: list[dict[str, Any]] = pydantic.Field(description="The `time` and `settings` of each change since.")
    head_anchor: str | None = pydantic.Field(description="Lets a standby origin recognise the head segment.")
    unmarked_since: str | None = pydantic.Field(description="Since when all viewers have had the same variant.")
    enrolment_stopped: str | None = pydantic.Field(description="Why new users are refused after a rollback.")
    warnings: list[str]
    refusals: list[dict[str, Any]] = pydantic.Field(description="The latest refusals, newest first.")


class EventList(BaseModel):
    events: list[EventReply]


class Enrolled(BaseModel):
    added: int
    enrolled: int


class StandingReply(BaseModel):
    user: str
    state: UserState
    status: Literal["active", "disconnected"] = pydantic.Field(description="What was decided in this event.")
    suspected: bool = pydantic.Field(description="Awaiting an operator: see `accused` and `sharing` for why.")
    accused: bool = pydantic.Field(description="Whether `finding` still applies. A reinstatement cancels it.")
    finding: dict[str, Any] | None = pydantic.Field(description="The latest accusation, even if set aside.")
    sharing: dict[str, int] | None = pydantic.Field(description="The counts of a shared link, until it is dismissed.")
    user_sequence: int = pydantic.Field(description="The `sequence` of the user's latest notice, or 0.")
    left: bool = pydantic.Field(description="No longer a subscriber, so they get no tokens.")
    row: int
    revocation_id: str


class StandingList(BaseModel):
    users: list[StandingReply]


class UserReply(StandingReply):
    scores: dict[str, float]
    acquitted: list[str] = pydantic.Field(description="The feeds whose test has acquitted this user.")


class Leader(BaseModel):
    user: str
    score: float


class SignalReply(BaseModel):
    """Whether the feed's symbols follow the code. Only revision 2 of `universal` corrects an offset or a swap."""

    state: Literal["searching", "locked", "absent"]
    offset: int = pydantic.Field(description="The reported segment number minus the true one, when last locked.")
    swapped: bool = pydantic.Field(description="Whether variants were reported under each other's names.")


class FeedReply(BaseModel):
    feed: str
    scored: int
    tainted: int
    erased: int
    duplicates: int
    conflicts: int = pydantic.Field(description="The duplicates that contradicted the first symbol.")
    unused: int = pydantic.Field(description="Detections that came after a fixed-length test had ended.")
    tainted_through: int | None = pydantic.Field(description="Segments up to this one are discarded as tainted.")
    segment: int | None = pydantic.Field(description="The latest scored segment, ignoring isolated outliers.")
    signal: SignalReply | None = pydantic.Field(description="Null if the event's biases do not vary.")
    accused: list[str]
    catches: int = pydantic.Field(description="The feed's accusations so far, including any that were undone.")
    backlog: int
    last_detection: float | None = pydantic.Field(description="Seconds since the epoch.")
    threshold: float
    leaders: list[Leader]
    owner: str | None = pydantic.Field(description="Null while the feed is parked, or waits for a replica.")
    retired: str | None


class FeedList(BaseModel):
    feeds: list[FeedReply]


class NoticeReply(BaseModel):
    """A notice, as it is published on MQTT."""

    model_config = ConfigDict(extra="allow")

    id: str
    type: Literal["creation", "disconnect", "reinstatement", "suspicion", "reissue"]
    event: str
    time: str


class AccusationPage(BaseModel):
    accusations: list[NoticeReply]
    next: int | None = pydantic.Field(description="The `start` of the next page, if there is one.")


class NoticePage(BaseModel):
    notices: list[NoticeReply]
    next: int | None


class Pattern(BaseModel):
    symbols: str = pydantic.Field(description="A digit for each segment: 0 for A, 1 for B, and so on.")
    bits: str | None = pydantic.Field(description="The same, or null if the event has more than two variants.")


class BiasList(BaseModel):
    biases: list[float] | list[list[float]] = pydantic.Field(
        description="For each segment, the chance of B or, with more than two variants, the chance of each."
    )


class Listed(BaseModel):
    """What an edge needs to know about the event, besides the revoked ids."""

    event_created: int = pydantic.Field(description="Milliseconds since the epoch, as in this event's tokens.")
    rollbacks: list[tuple[int, int]] = pydantic.Field(
        description="Each rollback's time, and how many rows survived it."
    )


class Revocations(Listed):
    revision: str
    revoked: list[str]
