"""An event's settings.

The proof and the commitment use the values at creation. Those in CHANGEABLE can change later.
"""

from collections.abc import Mapping
from dataclasses import MISSING, Field, dataclass, field, fields, replace
from typing import Any

from tracer_service.errors import UserError

MAX_USERS = 1 << 32
MAX_SEGMENT = (1 << 31) - 1
MAX_COLLUDERS = 100
MAX_FEEDS = 10_000
# The variants' names, and so their folders'.
LETTERS = "abcdefgh"
MAX_VARIANTS = len(LETTERS)
MAX_USER_ID = 256
MAX_ENROLMENT = 100_000
SCORES = ("interleaving", "symmetric", "all-1", "neyman-pearson")
# The revision that a new event gets, for the schemes that have more than one.
NEWEST_REVISIONS = {"universal": 2}
CHANGEABLE = ("users", "max_feeds", "mode", "delay_segments", "retention_hours")
# Values that were the only choice in format 1. See `as_stored`.
_FORMAT_1_DEFAULTS = (("revision", 1), ("enrolment", "roster"), ("variants", 2))


class SettingsError(UserError):
    """Settings that are malformed or do not go together."""


def runs_out(length: int) -> str:
    return f"the supplied code has run out: it has {length:,} segments, numbered 0 to {length - 1:,}"


def setting(kind: type, default: Any, text: str, *, within: Any = None, among: Any = None) -> Any:
    """A dataclass field with its type, its help text, and its allowed range (`within`) or values (`among`)."""
    return field(default=default, metadata={"kind": kind, "text": text, "within": within, "among": among})


@dataclass(frozen=True)
class EventSettings:
    """The settings of one event. Those that default to None are options, which only some schemes accept."""

    users: int = setting(int, MISSING, "Capacity n: the most users to enrol.", within=(1, MAX_USERS))
    scheme: str = setting(str, "universal", "The tracing scheme.")
    max_colluders: int = setting(int, 10, "Largest coalition to tune for.", within=(1, MAX_COLLUDERS))
    epsilon: float = setting(
        float, 0.001, "Bound on the chance that any innocent user is ever accused.", within=(1e-30, 0.999)
    )
    delay_segments: int = setting(int, 0, "Segments by which pirates lag the edge.", within=(0, 10**6))
    max_feeds: int = setting(int, 16, "Most pirate feeds the event accepts.", within=(1, MAX_FEEDS))
    mode: str = setting(str, "enforce", "Disconnect at once, or wait for an operator.", among=("enforce", "observe"))
    segment_seconds: float = setting(float, 2.0, "Duration of one segment.", within=(0.01, 3600))
    score: str | None = setting(str, None, "Score function.", among=SCORES)
    theta: tuple[float, ...] | None = setting(
        tuple, None, "For neyman-pearson: the chance of a 1 when 0, 1, ... max_colluders pirates hold a 1."
    )
    normalise: bool | None = setting(bool, None, "Give innocent users the same drift in every segment.")
    epsilon2: float | None = setting(
        float, None, "Bound on the chance of missing a pirate; epsilon if left out.", within=(1e-30, 0.999)
    )
    lower_boundary: str | None = setting(
        str, None, "Form of the acquittal boundary.", among=("conservative", "aggressive")
    )
    length: int | None = setting(int, None, "Segments scored before the test ends.", within=(1, MAX_SEGMENT))
    threshold: float | None = setting(float, None, "Threshold at the last segment.", within=(1e-6, 1e9))
    cutoff: float | None = setting(float, None, "Keep arcsine biases this far from 0 and 1.", within=(0, 0.49))
    bias: float | None = setting(float, None, "Use this one bias throughout.", within=(2**-16, 1 - 2**-16))
    noise: float | None = setting(float, None, "Chance that a symbol or test is wrong.", within=(0, 0.49))
    own_code: bool | None = setting(bool, None, "The code was supplied, not derived from a key.")
    revision: int | None = setting(int, None, "Revision of the arithmetic; the newest if left out.", within=(1, 2))
    enrolment: str = setting(
        str, "roster", "Whether users are enrolled beforehand, or as they ask for tokens.", among=("roster", "on-token")
    )
    retention_hours: float | None = setting(
        float, None, "Trim logs that are older than this; nothing is trimmed if left out.", within=(1e-4, 1e6)
    )
    variants: int = setting(
        int, 2, "Variants of each segment. More catch pirates sooner, and need more encoding.", within=(2, MAX_VARIANTS)
    )

    def __post_init__(self) -> None:
        check_fields(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "EventSettings":
        known = [setting.name for setting in fields(cls)]
        if unknown := [name for name in values if name not in known]:
            raise SettingsError(f"unknown setting {unknown[0]!r:.80}; the settings are {', '.join(known)}")
        if "users" not in values:
            raise SettingsError("users is required")
        return cls(**values)

    @classmethod
    def from_stored(cls, values: Mapping[str, Any]) -> "EventSettings":
        """Read what `as_stored` wrote."""
        settings = cls.from_dict(values)
        return replace(settings, revision=settings.revision or 1) if settings.scheme in NEWEST_REVISIONS else settings

    def as_stored(self) -> dict[str, Any]:
        """The form that is stored and committed to. It omits format 1's defaults, so old commitments still match."""
        values = self.as_dict() | {"revision": self.revision_in_force}
        return {name: value for name, value in values.items() if (name, value) not in _FORMAT_1_DEFAULTS}

    def as_dict(self) -> dict[str, Any]:
        """As JSON values. Unused options are left out, so that adding one changes no commitment."""
        values = {name: value for name, value in vars(self).items() if value is not None}
        return values | ({"theta": list(self.theta)} if self.theta else {})

    def options(self) -> set[str]:
        given = self.as_dict()
        return {setting.name for setting in fields(self) if setting.default is None and setting.name in given}

    @property
    def revision_in_force(self) -> int:
        return self.revision or NEWEST_REVISIONS.get(self.scheme, 1)

    @property
    def risk(self) -> float:
        """The part of epsilon for one user in one feed."""
        return self.epsilon / (self.users * self.max_feeds)

    @property
    def miss_risk(self) -> float:
        return self.epsilon if self.epsilon2 is None else self.epsilon2


_KINDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}


def check_fields(frozen: Any) -> None:
    """Validate and convert every field of a frozen dataclass whose fields were made by `setting`."""
    for each in fields(frozen):
        value = getattr(frozen, each.name)
        if value is not None or each.default is not None:
            object.__setattr__(frozen, each.name, _checked(each, value))


def _checked(setting: Field[Any], value: Any) -> Any:
    kind, within, among = (setting.metadata[key] for key in ("kind", "within", "among"))
    if kind is tuple:
        return _checked_theta(value)
    if kind is int and isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, int | float if kind is float else kind) or isinstance(value, bool) != (kind is bool):
        raise SettingsError(f"{setting.name} must be {_KINDS[kind]}, not {value!r:.40}")
    if within and not within[0] <= value <= within[1]:
        raise SettingsError(f"{setting.name} must be from {within[0]:,} to {within[1]:,}, not {value!r:.40}")
    if among and value not in among:
        raise SettingsError(f"{setting.name} must be one of {', '.join(among)}, not {value!r:.40}")
    return kind(value)


def _checked_theta(value: Any) -> tuple[float, ...]:
    if not isinstance(value, list | tuple) or not 2 <= len(value) <= MAX_COLLUDERS + 1:
        raise SettingsError(f"theta must be a list of 2 to {MAX_COLLUDERS + 1} chances")
    if not all(isinstance(chance, int | float) and 0 <= chance <= 1 for chance in value):
        raise SettingsError("every entry of theta must be a number from 0 to 1")
    return tuple(map(float, value))
