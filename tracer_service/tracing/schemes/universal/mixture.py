"""The exact score, in float64: a mixture of likelihood ratios, described as a betting game.

A user has a stake on each model, and each segment multiplies it by that model's likelihood ratio. The sum of the stakes
is the user's wealth, and its log is the score. For an innocent user every ratio has mean one, so no way of moving
stakes gains on average. All the stakes ever placed sum to at most the test's share of epsilon, taken as a fraction.
docs/background/guarantee.md has the proof.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tracer_service.tracing.history.feed_history import Witness
from tracer_service.tracing.kernels.arrays import Bits, Floats, Growing, Ints
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.schemes.universal.bank import Bank
from tracer_service.tracing.schemes.universal.families import turns
from tracer_service.tracing.schemes.universal.families.averaging import Averaging
from tracer_service.tracing.settings import MAX_VARIANTS
from tracer_service.tracing.theory.readings import Readings, as_bits, asked

# AT_START of a test's stake is placed when the user's test starts. AT_CATCH is placed right after the latest catch,
# when a pirate is likely to switch accounts. The rest is spread over all later steps, for pirates who start late.
AT_START = 0.5
AT_CATCH = 0.25
# At step t, the share SWITCH / (t + 100) of the wealth is redistributed by the prior, to follow a change of attack.
SWITCH = 0.1
# This share of a rescoring's opening stake goes to the models that best explain the symbols, given the caught users'
# rows. That choice does not depend on the scored user's row, so the proof allows it to use hindsight.
LEARNED = 0.75
# Wealth is capped here to prevent overflow. Discarding wealth cannot cause a false accusation.
CEILING = 1e250
# Replaces a user's symbol in a step that a pardon excludes. Every model's ratio is then 1.
UNCOUNTED = MAX_VARIANTS


def epoch_share(epoch: int, max_colluders: int) -> float:
    """The share of epsilon for the test that begins after `epoch` catches. The shares sum to one."""
    if epoch == 0:
        return 0.5
    if epoch <= max_colluders:
        return 0.4 / max_colluders
    return 0.1 * (max_colluders + 1) / (epoch * (epoch + 1))


@dataclass(frozen=True)
class Spread:
    """How a test spreads its stake: over the bank's models, on averaging, and over models of turns."""

    bank: Floats
    averaging: float = 0.0
    turns: float = 0.0

    @property
    def on_bank(self) -> float:
        return 1 - self.averaging - self.turns

    @cached_property
    def moves(self) -> Floats:
        return turns.moves(turns.MODELS if self.turns else ())

    @cached_property
    def prior(self) -> Floats:
        averaging = [self.averaging] if self.averaging else []
        taking_turns = self.turns * turns.prior(turns.MODELS) if self.turns else np.empty(0)
        return np.concatenate([self.on_bank * self.bank, averaging, taking_turns])


class Mixture:
    """One epoch's test. It holds the likelihoods of every step from `first`, which can be applied to any user.

    A stake is multiplied by the same ratios whatever `first` is, or else is lost. So a later `first` can only lower a
    score, which the proof for the horizon relies on.
    """

    def __init__(self, bank: Bank, spread: Spread, share: float, since: int | None, first: int) -> None:
        self._bank = bank
        self._prior = self._opening = spread.prior * share
        self._share = self._opening_share = share
        self._first = first
        self._since = -1 if since is None else since
        # Likelihoods are cached by situation: the bias, the number of active caught users, and how many of them have
        # the variant that is asked about.
        self._situations: dict[tuple[float, int, int], int] = {}
        self._chances = Growing(np.float64, (2, len(bank.models)))
        self._steps = Growing(np.int32)
        self._moves = spread.moves
        self._averaging = Averaging(first) if spread.averaging else None
        self._averaged = Growing(np.float64, (bank.variants,))

    @property
    def averaged(self) -> Floats:
        """The averaging model's ratios, shaped (steps, x). Empty if it has no stake."""
        return self._averaged.values

    def append(self, reading: Readings, mix: Floats, caught: Bits) -> None:
        """Add one step. `caught` are the symbols of the caught users who are still active."""
        bias = self._bank.rounded(as_bits(reading)[0])
        ones = int((caught == asked(reading)).sum()) if len(caught) else 0
        self._steps.append(self._situation(float(bias[0]), len(caught), ones))
        if self._averaging and math.isnan(mix.flat[0]):
            self._averaged.append(1.0)
        elif self._averaging:
            known, held = np.array([len(caught)]), _as_mixes(caught, mix).sum(axis=0, keepdims=True)
            step = self._first + len(self._averaged)
            self._averaged.extend(self._averaging.ratios(step, reading[0], mix, known, held))

    def begin(self, readings: Readings, mixes: Floats, witnesses: Sequence[Witness] = ()) -> None:
        """Load the steps of the history so far."""
        bits, variants = as_bits(readings), asked(readings)
        biases, held = self._bank.rounded(bits[0]), np.zeros(mixes.shape, np.int64)
        known, ones = np.zeros((2, len(biases)), np.int64)
        for witness in witnesses:
            active = slice(None if witness.until is None else max(witness.until - self._first, 0))
            known[active] += 1
            ones[active] += witness.bits[active] == variants[active]
            held[active] += _as_mixes(witness.bits[active], mixes)
        keys = biases + (known * (len(witnesses) + 1) + ones)
        _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
        distinct = zip(biases[firsts].tolist(), known[firsts].tolist(), ones[firsts].tolist(), strict=True)
        self._steps.extend(np.array([self._situation(*situation) for situation in distinct], np.int32)[inverse])
        if self._averaging:
            self._averaged.extend(self._averaging.ratios(self._first, readings[0], mixes, known, held))

        if self._since > 0 and self._first:
            # The opening stake is fitted to the steps from 0, which this test lacks, so none is placed.
            self._opening, self._opening_share = np.zeros_like(self._prior), 0.0
        elif self._since > 0:
            fit = _log_likelihoods(self._chances.values, self._steps.values[: self._since], *bits)
            # The averaging model's fit is not comparable with the bank's, so it keeps its prior stake.
            prior, others = np.split(self._prior, [len(fit)])
            posterior = prior * np.exp(fit - fit.max())
            learned = LEARNED * (self._share - others.sum()) * posterior / posterior.sum()
            self._opening = np.concatenate([(1 - LEARNED) * prior + learned, others])

    def _situation(self, bias: float, known: int, known_ones: int) -> int:
        key = bias, known, known_ones
        if key not in self._situations:
            self._situations[key] = len(self._chances)
            self._chances.append(self._bank.chances(*key))
        return self._situations[key]

    def no_stakes(self, users: int) -> Floats:
        """A row per user: the stake on each model, then their sum, which is the user's wealth."""
        return np.zeros((users, len(self._prior) + 1))

    def play(
        self,
        stakes: Floats,
        starts: Ints,
        held: Bits,
        first: int,
        readings: Readings,
        path: Floats | None = None,
    ) -> None:
        """Advance `stakes` over the steps from `first`, in which the users had the symbols `held`.

        `path` gets the first user's wealth after each step.
        """
        situations, trail = self._steps.values[first - self._first :], np.empty(0) if path is None else path
        models = self._chances.values, situations, self.averaged[first - self._first :], self._moves
        opening = self._opening, self._opening_share, self._prior, self._share
        biases, bits, sure = as_bits(readings)
        _play(stakes, starts, held, first, self._since, asked(readings), biases, bits, sure, *models, *opening, trail)


def _as_mixes(symbols: Bits, like: Floats) -> Bits:
    """The mixes that these symbols would give alone."""
    return symbols if like.ndim == 1 else np.eye(like.shape[1], dtype=np.uint8)[symbols]


@compiled
def likelihood_ratios(chances: Floats, bias: float, symbol: int, confidence: float, ratios: Floats) -> None:
    """Fill `ratios`, shaped (x, models), with P(y | x) / P(y) for a symbol read with this confidence."""
    if_one = confidence if symbol else 1 - confidence
    base, slope = 1 - if_one, 2 * if_one - 1
    for model in range(chances.shape[1]):
        given_zero, given_one = base + slope * chances[0, model], base + slope * chances[1, model]
        scale = 1 / ((1 - bias) * given_zero + bias * given_one)
        ratios[0, model], ratios[1, model] = given_zero * scale, given_one * scale


@compiled
def _log_likelihoods(chances: Floats, situations: Ints, biases: Floats, symbols: Bits, confidences: Floats) -> Floats:
    """ln P(all y) under each model."""
    total = np.zeros(chances.shape[2])
    for step, situation in enumerate(situations):
        if_one = confidences[step] if symbols[step] else 1 - confidences[step]
        for model in range(len(total)):
            one = (1 - biases[step]) * chances[situation, 0, model] + biases[step] * chances[situation, 1, model]
            total[model] += np.log(if_one * one + (1 - if_one) * (1 - one))
    return total


@compiled
def _play(
    stakes: Floats,
    starts: Ints,
    held: Bits,
    first: int,
    since: int,
    variants: Bits,
    biases: Floats,
    symbols: Bits,
    confidences: Floats,
    chances: Floats,
    situations: Ints,
    averaged: Floats,
    moves: Floats,
    opening: Floats,
    opening_share: float,
    prior: Floats,
    share: float,
    path: Floats,
) -> None:
    models, pairs = len(prior), moves.shape[1]
    on_air, off_air = models - 2 * pairs, models - pairs
    # For a user who did not have the variant that is asked about, for one who did, and for an uncounted step.
    ratios = np.ones((3, models))
    spread = 1 - AT_START - (AT_CATCH if since >= 0 else 0.0)
    for index in range(len(biases)):
        step = first + index
        likelihood_ratios(chances[situations[index]], biases[index], symbols[index], confidences[index], ratios)
        for bit in range(2):
            # The bank's first model is the lone pirate. Off air, the ratio stays 1.
            ratios[bit, on_air:off_air] = ratios[bit, 0]
        late = spread * 100 / ((step + 100.0) * (step + 101.0)) + (AT_CATCH if step == since else 0.0)
        switch = SWITCH / (step + 100)
        for user in range(len(stakes)):
            if step < starts[user]:
                continue
            if step == starts[user]:
                stakes[user, :models] = AT_START * opening
                stakes[user, models] = AT_START * opening_share
            on, off = stakes[user, on_air:off_air], stakes[user, off_air:models]
            for pair in range(pairs):
                leaving = moves[0, pair] * on[pair] - moves[1, pair] * off[pair]
                on[pair] -= leaving
                off[pair] += leaving
            wealth = stakes[user, models]
            keep = min(1.0, CEILING / wealth)
            fresh = late + switch * keep * wealth / share
            keep *= 1 - switch
            symbol = held[user, index]
            bit = 2 if symbol == UNCOUNTED else int(symbol == variants[index])
            if len(averaged) and symbol != UNCOUNTED:
                ratios[bit, chances.shape[2]] = averaged[index, symbol]
            wealth = 0.0
            for model in range(models):
                stake = (keep * stakes[user, model] + fresh * prior[model]) * ratios[bit, model]
                stakes[user, model] = stake
                wealth += stake
            stakes[user, models] = wealth
        if len(path):
            path[index] += stakes[0, models]
