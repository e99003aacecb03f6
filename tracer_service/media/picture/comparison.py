"""Comparing a pirate's picture with the variants, block by block, after it has been aligned with the original.

In each block, the pirate's fine detail is fitted by least squares as a sum of: the detail of the variants' mean, a blur
of that, a small shift of that, and a variant's *mark*, which is its difference from the mean. The first three absorb
the pirate's changes of contrast, sharpness and position. With two variants only B's mark is fitted, and a copy of A
gives it a negative coefficient.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from tracer_service.media.picture.planes import Image, Planes
from tracer_service.media.picture.programme import BLOCK
from tracer_service.tracing.kernels.compiler import compiled

# The mark is measured separately in three channels: coarse luma, which holds our mark; fine luma, where the rounding of
# the encodes differs; and colour, which some other vendors' marks use. Those have only two variants.
COARSE_LUMA, FINE_LUMA, COLOUR = range(3)
# The terms of the fit, in the order in which they are removed from the pirate's picture. The marks come last.
_ORIGINAL, _BLUR, _ACROSS, _DOWN, _PIRATE, _MARKS = range(6)
# This variance is added to every block's noise, because its pixels were rounded to whole levels.
_LEAST_NOISE = 0.1
# The band in which our mark survives best, at half the working size: finer detail is lost to the pirate's encoder, and
# the mark has nothing coarser. A smooth block has few independent pixels, so less trust is put in its own noise.
_BAND_SIGMA, _BAND_BOX, _LEAST_BAND_NOISE = 0.9, 13, 0.4
# The pixels in a block of a coarse fit.
COARSE_PIXELS = (BLOCK // 2) ** 2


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
    # `projection` is mark × pirate, and `energy` is mark × mark, for each mark.
    projection: Image
    energy: Image
    # The variance of the pirate's residual.
    noise: Image


def _fit(pirate: Image, variants: Sequence[Image], block: int, blur: int) -> Fit:
    """Fit one 8-bit plane. The detail is what a box blur of `blur` pixels (3 or 5) removes."""
    count = 1 if len(variants) == 2 else len(variants)
    planes = np.empty((2 + count, *pirate.shape), np.float32)
    middle, seen, marks = planes[0], planes[1], planes[2:]
    _detail_of_mix(pirate, 1.0, pirate, 0.0, blur, seen)
    if len(variants) == 2:
        _detail_of_mix(variants[0], 0.5, variants[1], 0.5, blur, middle)
        _detail_of_mix(variants[0], -0.5, variants[1], 0.5, blur, marks[0])
    else:
        for variant, mark in zip(variants, marks, strict=True):
            _detail_of_mix(variant, 1.0, variant, 0.0, blur, mark)
        _take_out_mean(marks, middle)
    return _fitted(middle, marks, seen, block, _LEAST_NOISE)


def _fit_in_band(pirate: Image, variants: Sequence[Image]) -> Fit:
    bands = np.empty((1 + len(variants), len(pirate) // 2, pirate.shape[1] // 2), np.float32)
    for luma, band in zip([pirate, *variants], bands, strict=True):
        _halve(luma, band)
        cv2.subtract(cv2.GaussianBlur(band, (5, 5), _BAND_SIGMA), cv2.blur(band, (_BAND_BOX, _BAND_BOX)), band)
    middle, marks = np.empty_like(bands[0]), bands[1:]
    _take_out_mean(marks, middle)
    return _fitted(middle, marks[1:] if len(marks) == 2 else marks, bands[0], BLOCK // 2, _LEAST_BAND_NOISE)


def _fitted(middle: Image, marks: Image, seen: Image, block: int, least_noise: float) -> Fit:
    sums = np.empty((9 + 2 * len(marks), len(seen) // block, seen.shape[1] // block), np.float32)
    _fit_blocks(middle, marks, seen, block, sums)
    return Fit(sums[0], sums[1], sums[2], sums[3:8], sums[9::2], sums[10::2], sums[8] + least_noise)


def mean_of(variants: Sequence[Image]) -> Image:
    """Return the picture without a mark. Geometry is fitted to it, so that it favours no variant."""
    if len(variants) == 2:
        return cv2.addWeighted(variants[0], 0.5, variants[1], 0.5, 0)
    return cv2.convertScaleAbs(np.sum(variants, axis=0, dtype=np.uint16), alpha=1 / len(variants))


def coarse_fit(pirate: Image, original: Image) -> Fit:
    """Fit the luma at half the working size, with no mark."""
    planes = np.empty((2, len(pirate) // 2, pirate.shape[1] // 2), np.float32)
    for luma, plane in zip((original, pirate), planes, strict=True):
        _detail_of_mix(luma, 1.0, luma, 0.0, 5, plane)
    return _fitted(planes[0], planes[:0], planes[1], BLOCK // 2, _LEAST_NOISE)


def mark_in(pirate: Sequence[Image], variants: Sequence[Planes]) -> Image:
    """Return the projections and energies over the noise, shaped (2, mark, channel, block row, block column).

    If `pirate` has only a luma plane, then only the coarse luma is measured, and the other channels are 0.
    """
    lumas, *colours = zip(*variants, strict=True)
    coarse = _over_noise(_fit_in_band(pirate[0], lumas))
    sums = np.zeros((*coarse.shape[:2], 3 if len(variants) == 2 else 2, *coarse.shape[2:]), np.float32)
    sums[:, :, COARSE_LUMA] = coarse
    if len(pirate) > 1:
        sums[:, :, FINE_LUMA] = _over_noise(_fit(pirate[0], lumas, BLOCK, 3))
        if len(variants) == 2:
            for plane, each in zip(pirate[1:], colours, strict=True):
                sums[:, :, COLOUR] += _over_noise(_fit(plane, each, BLOCK // 2, 5))
    return sums


def _over_noise(found: Fit) -> Image:
    return np.asarray(np.stack([found.projection, found.energy]) / found.noise)


@compiled
def _halve(luma: Image, out: Image) -> None:
    """Halve without rounding, because the mark is smaller than one level."""
    for y in range(len(out)):
        upper, lower, line = luma[2 * y], luma[2 * y + 1], out[y]
        for x in range(len(line)):
            total = np.int32(upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1])
            line[x] = np.float32(0.25) * np.float32(total)


@compiled
def _take_out_mean(planes: Image, mean: Image) -> None:
    share = np.float32(1 / len(planes))
    for y in range(len(mean)):
        line = mean[y]
        line[:] = 0
        for plane in range(len(planes)):
            source = planes[plane, y]
            for x in range(len(line)):
                line[x] += share * source[x]
        for plane in range(len(planes)):
            source = planes[plane, y]
            for x in range(len(line)):
                source[x] -= line[x]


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
def _fit_blocks(middle: Image, marks: Image, pirate: Image, block: int, out: Image) -> None:
    height, width = middle.shape
    count = _MARKS + len(marks)
    terms, sums = np.zeros((count, block, width), np.float32), np.empty(width, np.float32)
    grams = np.zeros((width // block, count, count))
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
            for term in range(count):
                if term == _ORIGINAL or term >= _PIRATE:
                    image = middle if term == _ORIGINAL else pirate if term == _PIRATE else marks[term - _MARKS]
                    source, target = image[y], terms[term, line]
                    for x in range(width):
                        target[x] = source[x]
        for i in range(count):
            # Each mark is fitted by itself, so the product of two marks is not needed.
            for j in range(i, count if i < _MARKS else i + 1):
                # Sum down the columns first, because that vectorises.
                sums[:] = 0
                for line in range(block):
                    first, second = terms[i, line], terms[j, line]
                    for x in range(width):
                        sums[x] += first[x] * second[x]
                for column in range(len(grams)):
                    total, part = np.float32(0), sums[column * block : (column + 1) * block]
                    for x in range(block):
                        total += part[x]
                    grams[column, i, j] = total
        for column in range(len(grams)):
            _solve(grams[column], block * block, out[:, top // block, column])


@compiled
def _solve(gram: Image, pixels: int, out: Image) -> None:
    """Remove each term in turn from those after it, by Gaussian elimination on the upper triangle of `gram`."""
    out[0], out[1], out[2] = gram[_ORIGINAL, _PIRATE], gram[_ORIGINAL, _ORIGINAL], gram[_PIRATE, _PIRATE]
    for term in range(_PIRATE):
        if term == _ACROSS:
            out[3], out[4], out[5] = gram[_ACROSS, _ACROSS], gram[_ACROSS, _DOWN], gram[_DOWN, _DOWN]
            out[6], out[7] = gram[_ACROSS, _PIRATE], gram[_DOWN, _PIRATE]
        pivot = gram[term, term] * 1.00001 + 1e-3
        for i in range(term + 1, len(gram)):
            factor = gram[term, i] / pivot
            for j in range(i, len(gram) if i < _MARKS else i + 1):
                gram[i, j] -= factor * gram[term, j]
    out[8] = max(gram[_PIRATE, _PIRATE], 0) / (pixels - 4)
    for mark in range(_MARKS, len(gram)):
        out[9 + 2 * (mark - _MARKS)], out[10 + 2 * (mark - _MARKS)] = gram[_PIRATE, mark], gram[mark, mark]
