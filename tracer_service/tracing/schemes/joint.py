"""Joint decoding over pairs, after Sobel and Wald: does a pair of users contain 0, 1 or 2 colluders?

Let S and S' be the two users' log-likelihood ratios and J the pair's, each against "neither colludes".

- One colluder: a user's S reaches its boundary. This also catches a last pirate who has no partner left.
- Two colluders: J - max(S, S') reaches its boundary, so "both" is likelier than either "only one".
- None: both S and S' are below the acquittal level. This is reported but never final, so a pirate gains nothing by
  starting late.

J - S' is the log-likelihood ratio for one user given the partner's symbols. That ratio has mean one for an innocent
user, whoever the partner is, so being paired with a pirate convicts nobody. Half of epsilon goes to the single tests.
The other half is divided among all n - 1 possible partners, so the bound holds however pairs are shortlisted.
"""

import math

import numpy as np

from tracer_service.tracing.code.keyed import Code, symbols_in
from tracer_service.tracing.history.feed_history import Case, History
from tracer_service.tracing.history.milestones import Basis, Milestone, Reinstatement
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Ints
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.schemes import parts
from tracer_service.tracing.schemes.additive import Additive, Lane
from tracer_service.tracing.schemes.base import PROVEN, TOLERANCE, Forecast, Scheme, Verdict
from tracer_service.tracing.settings import EventSettings, SettingsError
from tracer_service.tracing.theory import channels
from tracer_service.tracing.theory.boundaries import Flat
from tracer_service.tracing.theory.scores import Score

ALL_PAIRS_UP_TO = 2000
SHORTLIST = 256
REFRESH_STEPS = 32
# Replaces -∞ in the screen's sums. It can only overstate a pair's score, so no pair is missed.
IMPOSSIBLE = -1e3


class Joint(Scheme):
    def __init__(self, settings: EventSettings) -> None:
        if settings.max_colluders < 2:
            raise SettingsError("joint decoding needs max_colluders of at least 2")
        chosen = parts.choose(settings)
        if not chosen.is_likelihood:
            raise SettingsError("joint decoding needs a likelihood score")
        self.settings, self.biases, self.assumed = settings, chosen.biases, chosen.assumed
        self.guarantee = PROVEN
        self.threshold = math.log(2 / settings.risk)
        self.pair_threshold = self.threshold + math.log(max(settings.users - 1, 1))
        self.lower = math.log(settings.miss_risk / settings.max_colluders)
        lanes = (Lane(chosen.score),)
        self.single = Additive(settings, self.biases, lanes, Flat(self.threshold), PROVEN, self.assumed)

    def pair_scores(self, biases: Floats, symbols: Bits, confidences: Floats) -> Floats:
        """ln P(y | x, x', p) / P(y | p), shaped (segments, x + x')."""
        ones = np.hstack(
            [
                channels.chance_of_one(self.assumed[:-1], biases),
                channels.chance_of_one(self.assumed[1:], biases)[:, 1:],
            ]
        ).clip(0, 1)
        if_one = np.where(symbols, confidences, 1 - confidences)[:, None]
        given = if_one * ones + (1 - if_one) * (1 - ones)
        counts = np.stack([(1 - biases) ** 2, 2 * biases * (1 - biases), biases**2], axis=1)
        overall = (counts * given).sum(axis=1, keepdims=True)
        with np.errstate(divide="ignore"):
            scores: Floats = np.log(np.divide(given, overall, out=np.ones_like(given), where=overall > 0))
        return scores

    def assess(self, case: Case) -> Verdict:
        if not case.witnesses:
            verdict = self.single.assess(case)
            return Verdict(verdict.path, verdict.boundary, verdict.score <= self.lower)
        readings, partner = (case.biases, case.symbols, case.confidences), case.witnesses[0].bits
        steps = np.arange(len(case.bits))
        together = self.pair_scores(*readings)[steps, case.bits + partner]
        alone = self.single.lanes[0].score(*readings)
        with np.errstate(invalid="ignore"):
            gains = np.stack([together - alone[steps, partner], together - alone[steps, case.bits]])
        gains[np.isnan(gains)] = -np.inf
        gains[:, : case.start] = gains[:, case.set_aside] = 0
        return Verdict(gains.cumsum(axis=1).min(axis=0), np.full(len(steps), self.pair_threshold))

    def screen(self, code: Code, history: History) -> "PairScreen":
        return PairScreen(self, code, history)

    def screen_bytes(self, users: int | None = None) -> int:
        users = users or self.settings.users
        return self.single.screen_bytes(users) + 8 * (users if users <= ALL_PAIRS_UP_TO else SHORTLIST) ** 2

    def scores(self) -> list[Score]:
        return self.single.scores()

    def forecast(self, pirates: int) -> Forecast:
        return self.single.forecast(pirates)

    def figures(self) -> dict[str, float]:
        return super().figures() | {"pair_threshold": self.pair_threshold, "lower_threshold": self.lower}


class PairScreen:
    period = 1

    def __init__(self, scheme: Joint, code: Code, history: History) -> None:
        self._scheme, self._code, self._history = scheme, code, history
        self._singles = scheme.single.screen(code, history)
        self._all_pairs = code.users <= ALL_PAIRS_UP_TO
        self._rebuild(np.arange(code.users if self._all_pairs else 0))

    def add(self, column: Bits) -> None:
        self._singles.add(column)
        step = len(self._history)
        if not self._all_pairs and step % REFRESH_STEPS == 0:
            leaders = self._singles.leaders(SHORTLIST, self._code.users)
            self._rebuild(np.array(sorted(row for row, _ in leaders)))
            return
        alone, together = self._gains(step - 1)
        bits = symbols_in(column, self._rows)
        self._alone += alone[0, bits]
        self._any_over = _add_pairs(self._pairs, self._alone, bits, together[0], self._level)

    def notice(self, milestone: Milestone) -> None:
        self._singles.notice(milestone)
        self._any_over |= isinstance(milestone, Reinstatement)

    def nominate(self, enrolled: int) -> list[tuple[int, Basis]]:
        nominees = self._singles.nominate(enrolled)
        if self._any_over:
            # Pair scores cover the whole history, including the time before a pardon, so pardoned users get only the
            # single test.
            barred = [*self._history.accused, *self._history.starts]
            free = np.flatnonzero((self._rows < enrolled) & ~np.isin(self._rows, barred))
            alone = self._alone[free]
            margins = self._pairs[np.ix_(free, free)] - np.maximum.outer(alone, alone)
            for one, other in self._rows[free][np.argwhere(np.tril(margins >= self._level, -1))].tolist():
                nominees += [(one, Basis(((other, None),))), (other, Basis(((one, None),)))]
        return nominees

    def settle(self, row: int, score: float) -> None:
        # For a user who is not accused, `score` may be a pair's score, which says nothing about the single test.
        if row in self._history.accused:
            self._singles.settle(row, score)

    def leaders(self, count: int, enrolled: int) -> list[tuple[int, float]]:
        return self._singles.leaders(count, enrolled)

    def arrays(self) -> dict[str, Array]:
        return self._singles.arrays() | {"shortlist": self._rows}

    def restore(self, arrays: dict[str, Array]) -> None:
        self._singles.restore(arrays)
        self._rebuild(arrays["shortlist"].copy())

    @property
    def _level(self) -> float:
        return self._scheme.pair_threshold - TOLERANCE

    def _gains(self, first: int) -> tuple[Floats, Floats]:
        readings = self._history.readings(first)
        alone = self._scheme.single.lanes[0].score(*readings)
        return np.maximum(alone, IMPOSSIBLE), np.maximum(self._scheme.pair_scores(*readings), IMPOSSIBLE)

    def _rebuild(self, rows: Ints) -> None:
        alone, together = self._gains(0)
        bits = self._code.rows(rows.tolist(), self._history.segments).astype(np.float64)
        none, one, both = together.T
        linear = bits @ (one - none)
        self._rows = rows
        self._alone: Floats = alone[:, 0].sum() + bits @ (alone[:, 1] - alone[:, 0])
        self._pairs = (bits * (both - 2 * one + none)) @ bits.T + linear[:, None] + linear + none.sum()
        self._any_over = True


@compiled
def _add_pairs(pairs: Floats, alone: Floats, bits: Bits, gains: Floats, level: float) -> bool:
    """Update the lower triangle, and say whether any pair is over `level`."""
    over = 0
    for one in range(len(bits)):
        without, having, own = gains[bits[one]], gains[bits[one] + 1], alone[one]
        row = pairs[one]
        for other in range(one):
            row[other] += having if bits[other] else without
            over += row[other] - max(own, alone[other]) >= level
    return over > 0
