"""The schemes that an event can use. To add one, add a module here and a line in SCHEMES."""

from collections.abc import Callable
from functools import lru_cache

from tracer_service.tracing.schemes import parts, tardos, unknown_size, wald
from tracer_service.tracing.schemes.base import Guarantee, Scheme, unproven
from tracer_service.tracing.schemes.joint import Joint
from tracer_service.tracing.schemes.universal.scheme import Universal
from tracer_service.tracing.settings import EventSettings, SettingsError

_TWO_SIDED = parts.OPTIONS | {"epsilon2", "lower_boundary"}
_TARDOS = parts.OPTIONS | {"epsilon2", "length", "threshold"}

# Each scheme's builder and the options it takes.
SCHEMES: dict[str, tuple[Callable[[EventSettings], Scheme], frozenset[str]]] = {
    "universal": (Universal, frozenset({"revision"})),
    "wald": (wald.one_sided, parts.OPTIONS),
    "wald-two-sided": (wald.two_sided, _TWO_SIDED),
    "wald-truncated": (wald.truncated, _TWO_SIDED | _TARDOS),
    "tardos": (tardos.sequential, _TARDOS),
    "tardos-non-adaptive": (tardos.non_adaptive, _TARDOS),
    "multi-score": (unknown_size.multi_score, frozenset({"cutoff", "noise"})),
    "curved": (unknown_size.curved, frozenset({"cutoff"})),
    "joint": (Joint, parts.OPTIONS - {"normalise"} | {"epsilon2"}),
    "group-testing": (wald.group_testing, frozenset({"bias", "noise"})),
}

_IF_DRAWN_FAIRLY = Guarantee(
    "conditional",
    "The false-accusation bound holds only if every symbol of the supplied code was drawn independently "
    "with its segment's bias, and the code is secret.",
)


@lru_cache(maxsize=64)
def build_scheme(settings: EventSettings) -> Scheme:
    if settings.scheme not in SCHEMES:
        raise SettingsError(f"scheme must be one of {', '.join(SCHEMES)}, not {settings.scheme!r:.40}")
    build, options = SCHEMES[settings.scheme]
    if extra := sorted(settings.options() - options - {"own_code", "retention_hours"}):
        takes = ", ".join(sorted(options))
        raise SettingsError(f"scheme {settings.scheme} does not take {extra[0]}; its options are: {takes}")
    if settings.variants > 2 and settings.own_code:
        raise SettingsError("a supplied code has only the symbols 0 and 1, so its event must have 2 variants")
    if settings.variants > 2 and (settings.scheme != "universal" or settings.revision_in_force < 2):
        name = f"scheme {settings.scheme}" if settings.scheme != "universal" else "revision 1 of universal"
        raise SettingsError(f"{name} has scores for 2 variants only; for {settings.variants}, use the default scheme")
    scheme = build(settings)
    if settings.own_code and scheme.guarantee.bound != "none":
        scheme.guarantee = (
            _IF_DRAWN_FAIRLY
            if scheme.guarantee.any_biases
            else unproven("this scheme's parameters assume its own bias distribution")
        )
    return scheme
