"""The evidence file for an accusation: writing it, and verifying it from the file alone."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from tracer_service.errors import UserError
from tracer_service.tracing.code.commitment import commitment, key_digest
from tracer_service.tracing.code.keyed import Code, KeyedCode
from tracer_service.tracing.code.supplied import MatrixCode
from tracer_service.tracing.feed.record import Outcome, Record, symbol_of
from tracer_service.tracing.history.feed_history import Case, History, Witness
from tracer_service.tracing.history.milestones import Finding
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Ints
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.schemes.base import RULED_OUT, Scheme, Verdict
from tracer_service.tracing.settings import MAX_FEEDS, MAX_SEGMENT, MAX_USERS, EventSettings
from tracer_service.tracing.theory.alignment import IN_STEP, REACH, Alignment
from tracer_service.tracing.theory.readings import shape_of

FORMAT = "tracer-evidence"
# Version 2 adds `test.set_aside`, the optional `discarded.omitted`, and for revision 2 `test.first`, `feed_number`,
# `mixes` and `alignment`. A file that needs none of them is written as version 1, so that older releases can read it.
# Version 3 is for more than two variants: each bias and mix is a list, and `alignment.swapped` may be an order.
VERSIONS = (1, 2, 3)
_DISCARDS_LISTED = 256


class EvidenceError(UserError):
    """The file is malformed, or its contents do not support its verdict."""


@dataclass(frozen=True)
class Verified:
    event: str
    user: str
    feed: str
    segments: int
    score: float
    threshold: float
    epsilon: float
    bound: str
    bound_note: str
    commitment: str
    symbols_checked: bool
    offset: int = 0
    swapped: bool = False


def export(
    scheme: Scheme, code: Code, key: bytes, record: Record, finding: Finding, names: dict[str, str]
) -> dict[str, Any]:
    """The evidence as JSON values. `names` gives the event, the feed and the user."""
    history = record.history(code, finding.step, record.milestones_before + record.milestones.index(finding))
    test, case = history.test_of(finding), history.case_of(code, finding)
    segments, whole = test.segments_of(case.first), len(case.bits) == finding.step
    scored = np.flatnonzero(record.journal["outcome"] == Outcome.SCORED)
    places = scored[: finding.step - record.steps_before][-len(segments) :]
    reported, earlier = record.journal[places], Record(record.journal[0 if whole else places[0] : places[-1]])
    digest, set_aside = key_digest(key), segments[case.set_aside].tolist()
    tainted, erased = (
        earlier.having(outcome)["segment"].astype(np.int64) - test.alignment.offset
        for outcome in (Outcome.TAINTED, Outcome.ERASED)
    )
    discarded = _discarded(tainted=tainted[~np.isin(tainted, segments)], erased=np.setdiff1d(erased, segments))
    return {
        "format": FORMAT,
        "version": 3 if code.variants > 2 else 2 if set_aside or scheme.corrects or "omitted" in discarded else 1,
        **names,
        "settings": scheme.settings.as_stored(),
        "key_digest": digest,
        "commitment": commitment(names["event"], scheme.settings, digest),
        "bound": _bound(scheme),
        "verdict": {"segment": finding.segment, "score": finding.score, "threshold": finding.threshold},
        "test": {"start": case.start, "epoch": case.epoch, "since": case.since}
        | ({"set_aside": set_aside} if set_aside else {})
        | ({"first": case.first} if scheme.has_horizon else {}),
        **({"feed_number": case.feed} if scheme.grows else {}),
        **(_as_reported(test, case, reported) if scheme.corrects else {}),
        "segments": segments.tolist(),
        "discarded": discarded,
        "biases": case.biases.tolist(),
        "pirate_symbols": as_text(symbol_of(reported["symbol"])),
        "confidences": case.confidences.tolist(),
        "row": finding.row,
        "user_symbols": as_text(case.bits),
        "conditioned_on": [
            {"row": row, "until": witness.until, "symbols": as_text(witness.bits)}
            for (row, _), witness in zip(finding.basis.witnesses, case.witnesses, strict=True)
        ],
        "score_path": _finite(scheme.assess(case).path).tolist(),
    }


def _discarded(**by_kind: Ints) -> dict[str, Any]:
    """List the last discarded segments of each kind, and count the rest.

    The verdict does not depend on them, and a feed may have any number.
    """
    omitted = {kind: max(len(segments) - _DISCARDS_LISTED, 0) for kind, segments in by_kind.items()}
    listed: dict[str, Any] = {kind: segments[omitted[kind] :].tolist() for kind, segments in by_kind.items()}
    return listed | ({"omitted": omitted} if any(omitted.values()) else {})


def _as_reported(test: History, case: Case, reported: Array) -> dict[str, Any]:
    """The detector's own mixes and numbers, which a recording can confirm, and the alignment applied to them."""
    blank = np.isnan(test.mixes(case.first)).reshape(len(reported), -1)[:, 0]
    mixes = [None if is_blank else mix for is_blank, mix in zip(blank, reported["mix"].tolist(), strict=True)]
    numbers = {"reported": reported["segment"].tolist()} if test.alignment.offset else {}
    return {
        "alignment": {**asdict(test.alignment), "correction": test.number, **numbers},
        "mixes": None if blank.all() else mixes,
    }


def verify(document: Any, secret: bytes | MatrixCode | None = None) -> Verified:
    """Recompute the verdict. With the event's key or supplied code, check the symbols and biases too."""
    _require(isinstance(document, dict) and document.get("format") == FORMAT, "this is not an evidence file")
    _require(
        document.get("version") in VERSIONS,
        f"the file has format version {document.get('version')!r:.20}; this tracer reads up to {VERSIONS[-1]}",
    )
    try:
        return _verify(document, secret)
    except EvidenceError:
        raise
    except KeyError as missing:
        raise EvidenceError(f"the file lacks {missing}") from None
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise EvidenceError(f"the file is malformed: {error}") from None


def _verify(document: dict[str, Any], secret: bytes | MatrixCode | None) -> Verified:
    scheme = build_scheme(EventSettings.from_stored(document["settings"]))
    _require(
        commitment(document["event"], scheme.settings, document["key_digest"]) == document["commitment"],
        "the event's name or settings are not those it committed to",
    )
    stated = document["bound"]
    _require(
        (stated["epsilon"], stated["kind"]) == (scheme.settings.epsilon, scheme.guarantee.bound),
        "the stated bound is not the one these settings give",
    )
    alignment, case = IN_STEP, _case(document, scheme)
    if scheme.corrects:
        alignment, case = _aligned(document, case, scheme.settings.variants)
    segments = _segments(document, scheme, case, alignment)
    rows = [document["row"], *(witness["row"] for witness in document["conditioned_on"])]
    users = MAX_USERS if scheme.grows else scheme.settings.users
    _require(all(_is_count(row, users - 1) for row in rows), "a row lies outside the code")
    for witness in document["conditioned_on"]:
        # The user's own symbols may be conditioned on only in steps before a pardon, which their test does not score.
        past = witness["until"] is not None and witness["until"] <= case.start
        _require(witness["row"] != rows[0] or past, "the user is conditioned on their own symbols")
    verdict = scheme.assess(case)
    _check_verdict(document, verdict)
    if secret is not None:
        _check_symbols(document, scheme, secret, rows, segments, case)
    return Verified(
        event=str(document["event"]),
        user=str(document["user"]),
        feed=str(document["feed"]),
        segments=len(segments),
        score=verdict.score,
        threshold=verdict.threshold,
        epsilon=scheme.settings.epsilon,
        bound=scheme.guarantee.bound,
        bound_note=scheme.guarantee.note,
        commitment=document["commitment"],
        symbols_checked=secret is not None,
        offset=alignment.offset,
        swapped=bool(alignment.swapped),
    )


def _segments(document: dict[str, Any], scheme: Scheme, case: Case, alignment: Alignment) -> Ints:
    listed = document["segments"]
    _require(bool(listed) and all(_is_count(segment, MAX_SEGMENT) for segment in listed), "a segment is malformed")
    segments = np.array(listed, np.int64)
    # A blank step (confidence 0.5 and no mix) does not affect the score, so it may name any segment.
    counted = np.full(len(listed), True)
    if case.mixes is not None:
        counted = (case.confidences > 0.5) | ~np.isnan(case.mixes).reshape(len(listed), -1)[:, 0]
    used = segments[counted].tolist()
    _require(len(set(used)) == len(used), "a segment is counted twice")
    if scheme.corrects:
        reported = _numbers({"reported": listed} | document["alignment"], "reported", len(listed))
        _require(
            (reported[counted] - alignment.offset).tolist() == used, "the offset does not fit the reported segments"
        )
    discarded = {*document["discarded"]["tainted"], *document["discarded"]["erased"]}
    _require(discarded.isdisjoint(used), "a discarded segment is counted")
    _require(len(used) <= (scheme.length or math.inf), "more segments are counted than the scheme allows")
    return segments


def _aligned(document: dict[str, Any], case: Case, variants: int) -> tuple[Alignment, Case]:
    """Read the alignment and the mixes from the file, and undo a swap of variants in `case`."""
    offset, swapped, correction = (document["alignment"][name] for name in ("offset", "swapped", "correction"))
    is_order = type(swapped) is str and sorted(swapped) == [*map(str, range(variants))]
    is_swap = type(swapped) is bool if variants == 2 else swapped is False or is_order
    well_formed = type(offset) is int and abs(offset) <= REACH and is_swap
    _require(well_formed and _is_count(correction, MAX_SEGMENT), "the alignment is malformed")
    alignment = Alignment(offset, swapped)
    _require(correction > 0 or alignment == IN_STEP, "an offset or a swap needs a correction number above 0")
    given = [None] * len(case.bits) if document["mixes"] is None else document["mixes"]
    shape, none = shape_of(variants), np.full(shape_of(variants), np.nan)
    shares = (share for mix in given if mix is not None for share in (mix if shape else [mix]))
    _require(all(type(each) in (int, float) and 0 <= each <= 1 for each in shares), "a mix is not a number from 0 to 1")
    mixes = _numbers({"mixes": [none if mix is None else mix for mix in given]}, "mixes", len(case.bits), *shape)
    symbols, mixes = alignment.true_symbols(case.symbols), alignment.true_mixes(mixes)
    return alignment, replace(case, symbols=symbols, mixes=mixes, correction=correction)


def _case(document: dict[str, Any], scheme: Scheme) -> Case:
    steps, test, variants = len(document["segments"]), document["test"], scheme.settings.variants
    biases = _numbers(document, "biases", steps, *shape_of(variants))
    confidences = _numbers(document, "confidences", steps)
    _require(variants == 2 or bool((biases.sum(axis=1) == 1).all()), "a segment's biases do not add up to 1")
    _require(bool(((biases > 0) & (biases < 1)).all()), "a bias is not between 0 and 1")
    _require(bool(((confidences >= 0.5) & (confidences <= 1)).all()), "a confidence is not from 0.5 to 1")
    others = document["conditioned_on"]
    _require(len(others) <= 2 * scheme.settings.max_colluders, "too many users are conditioned on")
    points = [test["start"], test["since"], *(other["until"] or 0 for other in others)]
    first, feed = test["first"] if scheme.has_horizon else 0, document["feed_number"] if scheme.grows else 0
    _require(_is_count(first, 2 * MAX_SEGMENT) and _is_count(feed, MAX_FEEDS), "test.first or feed_number is malformed")
    _require(all(_is_count(point, first + steps) for point in points), "a step lies outside the evidence")
    _require(_is_count(test["epoch"], MAX_SEGMENT), "the epoch is malformed")
    # Evidence that starts after step 0 omits caught users who had stopped before it, so it may list none.
    _require(
        not test["epoch"] or (not first) <= len(others) <= test["epoch"], "the epoch does not fit the caught users"
    )
    set_aside = test.get("set_aside", []) if document["version"] > 1 else []
    _require(set(set_aside) <= set(document["segments"]), "a segment that is set aside is not among the segments")
    return Case(
        biases,
        _symbols(document["pirate_symbols"], steps, variants),
        confidences,
        _symbols(document["user_symbols"], steps, variants),
        test["start"],
        tuple(Witness(_symbols(other["symbols"], steps, variants), other["until"]) for other in others),
        test["epoch"],
        test["since"],
        np.flatnonzero(np.isin(document["segments"], set_aside)),
        first=first,
        row=document["row"],
        feed=feed,
    )


def _check_verdict(document: dict[str, Any], verdict: Verdict) -> None:
    _require(
        verdict.guilty,
        f"the symbols give a score of {verdict.score:.3f}, which does not convict at {verdict.threshold:.3f}",
    )
    stated = document["verdict"]
    _require(stated["segment"] == document["segments"][-1], "the verdict names another segment than the last")
    _require(
        _close([stated["score"], stated["threshold"]], [verdict.score, verdict.threshold]),
        f"the stated score and threshold are not the recomputed {verdict.score:.6f} and {verdict.threshold:.6f}",
    )
    path = _numbers(document, "score_path", len(verdict.path))
    _require(_close(path, _finite(verdict.path)), "the stated score path does not follow from the symbols")


def _check_symbols(
    document: dict[str, Any],
    scheme: Scheme,
    secret: bytes | MatrixCode,
    rows: Sequence[int],
    segments: Ints,
    case: Case,
) -> None:
    supplied = isinstance(secret, MatrixCode)
    _require(supplied or not scheme.settings.own_code, "this event used a supplied code: give that, not a key")
    key = secret.key() if isinstance(secret, MatrixCode) else secret
    _require(key_digest(key) == document["key_digest"], "that is not the key or code the event committed to")
    code = secret if isinstance(secret, MatrixCode) else KeyedCode(key, scheme.settings.users, scheme.biases)
    _require(np.array_equal(code.biases(segments), case.biases), "the biases are not the committed code's")
    stated = [case.bits, *(witness.bits for witness in case.witnesses)]
    _require(np.array_equal(code.rows(rows, segments), stated), "the symbols are not the committed code's")


def as_text(bits: Bits) -> str:
    return (bits + ord("0")).astype(np.uint8).tobytes().decode()


def _symbols(text: str, steps: int, variants: int) -> Bits:
    valid = len(text) == steps and set(text) <= set(map(str, range(variants)))
    _require(valid, f"symbols must be one digit from 0 to {variants - 1} for each segment")
    return (np.frombuffer(text.encode(), np.uint8) - ord("0")).astype(np.uint8)


def _numbers(document: dict[str, Any], name: str, *shape: int) -> Floats:
    values = np.array(document[name], np.float64)
    _require(values.shape == shape, f"{name} must have one entry for each segment")
    return values


def _bound(scheme: Scheme) -> dict[str, Any]:
    return {"epsilon": scheme.settings.epsilon, "kind": scheme.guarantee.bound, "note": scheme.guarantee.note}


def _finite(path: Floats) -> Floats:
    return np.maximum(path, RULED_OUT)


def _close(stated: Floats | list[float], computed: Floats | list[float]) -> bool:
    return bool(np.allclose(stated, computed, rtol=1e-9, atol=1e-6))


def _is_count(value: Any, most: int) -> bool:
    return type(value) is int and 0 <= value <= most


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise EvidenceError(problem)
