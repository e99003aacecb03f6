"""The measurement of the mark in one segment of a pirate's copy, before calibration."""

from dataclasses import dataclass

import numpy as np

from tracer_service.media.picture.comparison import FINE_LUMA
from tracer_service.media.picture.planes import Image

# Inflate the variance by this factor, because neighbouring blocks share some of their noise.
_SHARED_NOISE = 1.3
# Limits on the bias of a measurement. If one variant happens to be encoded better, every copy of the scene is slightly
# nearer to it in all blocks, even a replay or an unmarked copy. The bias is mostly in the finest detail. A poor copy
# has lost that detail, so the allowance for bias scales with the fine luma's value.
_LEAST_BIAS, _MOST_BIAS, _BIAS_PER_FINE_VALUE = 0.008, 0.03, 1.5
# Encoders spend few bits on colour, so there the variants differ more by chance.
_BIAS_BY_CHANNEL = np.array([1, 1, 2.5])
# The strengths that a mark is expected to have if it is present, in standard deviations.
_STRENGTHS = np.array([1.5, 3.0, 6.0])[:, None, None]
# The chance that it is clearest in each channel. Ours is in the coarse luma.
_CHANCE_BY_CHANNEL = np.array([0.8, 0.13, 0.07])


@dataclass(frozen=True)
class Measurement:
    segment: int
    # For each variant and channel: 1 for a perfect copy of that variant. Re-encoding brings it nearer to 0.
    values: Image
    covariance: Image

    @classmethod
    def from_sums(cls, segment: int, sums: Image) -> "Measurement":
        """Build a measurement from `sums`, the total of `comparison.mark_in` over the segment's frames.

        The noise is estimated from the disagreement between blocks. An encoder repeats its errors from frame to frame,
        so an estimate that treated the frames as independent would be far too low.
        """
        projections, energies = sums.reshape(*sums.shape[:3], -1).astype(np.float64)
        totals = energies.sum(axis=2, keepdims=True) + 1e-6
        values = projections.sum(axis=2, keepdims=True) / totals
        shares = energies / totals
        # Correct for leverage: a block with most of the energy pulls the value towards itself, which hides its own
        # error.
        errors = (projections - values * energies) / totals / np.maximum(1 - shares, 0.01)
        # The marks are equally noisy, so they share one estimate.
        covariance = _SHARED_NOISE * (errors @ errors.mT).mean(axis=0)
        # With few blocks, the variance can come out too low by chance. Raise it to at least that of independent pixels.
        shortfall = np.maximum(1 / totals.mean(axis=0)[:, 0] - covariance.diagonal(), 0)
        bias = np.clip(_BIAS_PER_FINE_VALUE * abs(values[:, FINE_LUMA]).max(), _LEAST_BIAS, _MOST_BIAS)
        allowance = (_BIAS_BY_CHANNEL[: len(covariance)] * bias) ** 2
        values = np.concatenate([-values, values]) if len(values) == 1 else values
        return cls(segment, values[:, :, 0], covariance + np.diag(shortfall + allowance))

    @property
    def deviations(self) -> Image:
        """How many standard deviations each value is above 0."""
        return np.asarray(self.values / np.sqrt(self.covariance.diagonal()))

    @property
    def clarity(self) -> float:
        return float((self.deviations**2).sum(axis=1).max())

    @property
    def evidence(self) -> float:
        """The log-likelihood ratio of "this segment's mark is in the copy", as any variant, against "it is not"."""
        ratios = _STRENGTHS * self.deviations - _STRENGTHS**2 / 2
        chances = np.broadcast_to(_CHANCE_BY_CHANNEL[: ratios.shape[-1]], ratios.shape)
        return float(np.logaddexp.reduce(ratios + np.log(chances / chances.sum()), axis=None))

    @property
    def evidence_if_mixed(self) -> float:
        """The same for a copy mixed from several accounts, whose marks cancel in about half of the segments."""
        return float(np.logaddexp(self.evidence, 0) - np.log(2))
