"""Comparing a pirate's picture with A and B, block by block, after it has been aligned with the original.

In each block, the pirate's fine detail is fitted by least squares as a sum of: the detail of (A + B) / 2, a blur of
that, a small shift of that, and (B − A) / 2. The first three absorb the pirate's changes of contrast, sharpness and
position. The last is the mark, whose coefficient is positive for B and negative for A.
"""

from dataclasses import dataclass

import numpy as np

from tracer_service.media.picture.planes import Image, Planes
from tracer_service.media.picture.programme import BLOCK
from tracer_service.tracing.kernels.compiler import compiled

# The mark is measured separately in three channels: coarse luma, which holds our mark; fine luma, where the rounding of
# the two encodes differs; and colour, which some other vendors' marks use.
COARSE_LUMA, FINE_LUMA, COLOUR = range(3)
# The terms of the fit, in the order in which they are removed from the pirate's picture.
_ORIGINAL, _BLUR, _ACROSS, _DOWN, _MARK, _PIRATE = range(6)
# This variance is added to every block's noise, because its pixels were rounded to whole levels.
_LEAST_NOISE = 0.1


@dataclass(frozen=True)
class Fit:
    """The result of the fit. Each array has one value for each block, summed over the block's pixels."""

    # Products of detail: pirate × original, original × original, and pirate × pirate.
    shared: Image
    original: Image
    pirate: Image
    # For estimating a shift: the products xx, xy and yy of the original's gradient, then x and y times the pirate's
    # residual.
    shift: Image
    # `projection` is mark × pirate, and `energy` is mark × mark. `noise` is the variance of the pirate's residual.
    projection: Image
    energy: Image
    noise: Image


def fit(pirate: Image, a: Image, b: Image, block: int, blur: int, halve: bool = False) -> Fit:
    """Fit one 8-bit plane, at half size if `halve`. The detail is what a box blur of `blur` pixels (3 or 5) removes."""
    height, width = (side // 2 if halve else side for side in a.shape)
    middle, mark, seen = np.empty((3, height, width), np.float32)
    _detail_of_mix(a, 0.5, b, 0.5, blur, middle)
    _detail_of_mix(a, -0.5, b, 0.5, blur, mark)
    _detail_of_mix(pirate, 1.0, pirate, 0.0, blur, seen)
    sums = np.empty((11, height // block, width // block), np.float32)
    _fit_blocks(middle, mark, seen, block, sums)
    return Fit(sums[0], sums[1], sums[2], sums[3:8], sums[8], sums[9], sums[10] + _LEAST_NOISE)


def coarse_fit(pirate: Image, a: Image, b: Image) -> Fit:
    """Fit the luma at half the working size."""
    return fit(pirate, a, b, BLOCK // 2, 5, halve=True)


def mark_in(pirate: Planes, a: Planes, b: Planes, coarse: Fit) -> Image:
    """Return the mark's projection and energy, divided by the noise, shaped (2, channel, block row, block column)."""
    fine = fit(pirate.y, a.y, b.y, BLOCK, 3)
    u, v = fit(pirate.u, a.u, b.u, BLOCK // 2, 5), fit(pirate.v, a.v, b.v, BLOCK // 2, 5)
    coarse_sums, fine_sums, u_sums, v_sums = (
        np.stack([each.projection, each.energy]) / each.noise for each in (coarse, fine, u, v)
    )
    return np.stack([coarse_sums, fine_sums, u_sums + v_sums], axis=1)


@compiled
def _detail_of_mix(first: Image, first_share: float, second: Image, second_share: float, blur: int, out: Image) -> None:
    """Write a weighted sum of two planes, minus its box blur, into `out`, which has their size or half of it.

    Edges are mirrored. It works line by line, because whole intermediate pictures do not fit in the CPU's cache.
    """
    height, width = out.shape
    halve, reach = first.shape[0] > height, blur // 2
    p, q = np.float32(first_share), np.float32(second_share)
    outer, share = np.float32(blur == 5), np.float32(1 / blur**2)
    # A ring buffer of the latest lines, and their column sums with two columns of padding at each side.
    lines, sums = np.zeros((5, width), np.float32), np.empty(width + 4, np.float32)
    for y in range(-reach, height + reach):
        source, line = min(abs(y), 2 * height - 2 - y), lines[y % blur]
        if halve:
            f0, f1, s0, s1 = first[2 * source], first[2 * source + 1], second[2 * source], second[2 * source + 1]
            for x in range(width):
                f = np.float32(np.int32(f0[2 * x] + f0[2 * x + 1] + f1[2 * x] + f1[2 * x + 1]))
                s = np.float32(np.int32(s0[2 * x] + s0[2 * x + 1] + s1[2 * x] + s1[2 * x + 1]))
                line[x] = np.float32(0.25) * (p * f + q * s)
        else:
            f0, s0 = first[source], second[source]
            for x in range(width):
                line[x] = p * np.float32(f0[x]) + q * np.float32(s0[x])
        if y < reach:
            continue
        for x in range(width):
            sums[x + 2] = lines[0, x] + lines[1, x] + lines[2, x] + lines[3, x] + lines[4, x]
        sums[0], sums[1], sums[width + 2], sums[width + 3] = sums[4], sums[3], sums[width], sums[width - 1]
        centre, target = lines[(y - reach) % blur], out[y - reach]
        for x in range(width):
            box = sums[x + 1] + sums[x + 2] + sums[x + 3] + outer * (sums[x] + sums[x + 4])
            target[x] = centre[x] - share * box


@compiled
def _fit_blocks(middle: Image, mark: Image, pirate: Image, block: int, out: Image) -> None:
    height, width = middle.shape
    terms, columns = np.zeros((6, block, width), np.float32), np.empty((6, 6, width), np.float32)
    gram = np.empty((6, 6))
    for top in range(0, height, block):
        for line in range(block):
            y = top + line
            here, above, below = middle[y], middle[max(y - 1, 0)], middle[min(y + 1, height - 1)]
            left, centre, right, up, down = here[:-2], here[1:-1], here[2:], above[1:-1], below[1:-1]
            blur, across, along = terms[_BLUR, line, 1:], terms[_ACROSS, line, 1:], terms[_DOWN, line, 1:]
            for x in range(width - 2):
                blur[x] = left[x] + right[x] + up[x] + down[x] - np.float32(4) * centre[x]
            for x in range(width - 2):
                across[x] = np.float32(0.5) * (right[x] - left[x])
            for x in range(width - 2):
                along[x] = np.float32(0.5) * (down[x] - up[x])
            for term, image in ((_ORIGINAL, middle), (_MARK, mark), (_PIRATE, pirate)):
                source, target = image[y], terms[term, line]
                for x in range(width):
                    target[x] = source[x]
        # Sum down the columns first, because that vectorises.
        columns[:] = 0
        for i in range(6):
            for j in range(i, 6):
                sums = columns[i, j]
                for line in range(block):
                    first, second = terms[i, line], terms[j, line]
                    for x in range(width):
                        sums[x] += first[x] * second[x]
        for column in range(width // block):
            for i in range(6):
                for j in range(i, 6):
                    total, part = np.float32(0), columns[i, j, column * block : (column + 1) * block]
                    for x in range(block):
                        total += part[x]
                    gram[i, j] = total
            _solve(gram, block * block, out[:, top // block, column])


@compiled
def _solve(gram: Image, pixels: int, out: Image) -> None:
    """Remove each term in turn from those after it, by Gaussian elimination on the upper triangle of `gram`."""
    out[0], out[1], out[2] = gram[_ORIGINAL, _PIRATE], gram[_ORIGINAL, _ORIGINAL], gram[_PIRATE, _PIRATE]
    for term in range(_MARK):
        if term == _ACROSS:
            out[3], out[4], out[5] = gram[_ACROSS, _ACROSS], gram[_ACROSS, _DOWN], gram[_DOWN, _DOWN]
            out[6], out[7] = gram[_ACROSS, _PIRATE], gram[_DOWN, _PIRATE]
        pivot = gram[term, term] * 1.00001 + 1e-3
        for i in range(term + 1, 6):
            for j in range(i, 6):
                gram[i, j] -= gram[term, i] * gram[term, j] / pivot
    out[8], out[9], out[10] = gram[_MARK, _PIRATE], gram[_MARK, _MARK], max(gram[_PIRATE, _PIRATE], 0) / (pixels - 4)
