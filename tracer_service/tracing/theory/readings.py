"""Reducing a segment with any number of variants to one question for each user: "did you have this variant?".

With two variants the question is always about B, and a segment's bias and mix are single numbers. With more, it is
about the variant that was read, and they have an entry for each variant. Either way the answer is a bit with a known
bias, so the same scores and screens serve both. docs/background/guarantee.md has the argument.
"""

import numpy as np

from tracer_service.tracing.kernels.arrays import Array, Bits, Floats

# The biases, the symbols that were read, and their confidences, for a range of steps.
Readings = tuple[Floats, Bits, Floats]


def shape_of(variants: int) -> tuple[int, ...]:
    """The shape of one segment's bias, and of its mix."""
    return () if variants == 2 else (variants,)


def asked(readings: Readings) -> Bits:
    """The variant that each step's question is about."""
    biases, symbols, _ = readings
    return np.ones_like(symbols) if biases.ndim == 1 else symbols


def as_bits(readings: Readings) -> Readings:
    """The bias of the variant that is asked about, whether it is the one that was read, and the confidence."""
    biases, symbols, confidences = readings
    if biases.ndim == 1:
        return readings
    return biases[np.arange(len(symbols)), symbols], np.ones_like(symbols), confidences


def ratios_as_bits(ratios: Floats, readings: Readings) -> Floats:
    """From ratios for each variant, shaped (steps, variants), to those for the answers no and yes."""
    biases, symbols, _ = readings
    if biases.ndim == 1:
        return ratios
    others: Array = np.where(np.arange(biases.shape[1]) == symbols[:, None], 0, biases)
    return np.column_stack([np.vecdot(others, ratios) / others.sum(axis=1), ratios[np.arange(len(symbols)), symbols]])
