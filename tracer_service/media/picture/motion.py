"""Measuring how a pirate's picture has moved since the last one, when the last geometry no longer fits.

Both steps take a picture that was laid over the programme with the last geometry. `caught` finds the frame that it
shows together with its new place, because a camera's pan looks like a drift. `settled` then fits its shape closely.
"""

from collections.abc import Sequence
from functools import cache

import cv2
import numpy as np

from tracer_service.media.picture import geometry
from tracer_service.media.picture.frame_choice import Candidate, similarities
from tracer_service.media.picture.planes import Image, Size
from tracer_service.media.picture.programme import BLOCK, STRONGEST_EDGE
from tracer_service.tracing.kernels.compiler import compiled

# A jump is looked for at every so many candidate frames, in case there is a cut among them.
_STRIDE = 5
# Below this similarity, a frame is not worth more steps.
_HOPELESS = 0.25
# The walk to neighbouring frames ends at one that costs this many times more than the best.
_CLEARLY_WORSE = 1.35
# The steps of `settled`: how much the picture is shrunk, and over how many blocks the bend is smoothed.
_STEPS = (4, 2.0), (4, 1.3), (2, 1.0), (2, 0.9)
# Where there is too little detail to measure the bend, it is taken from this many blocks around.
_WIDE_BLOCKS = 3.5


def caught(
    luma: Image, candidates: Sequence[Candidate], usable: Image, try_all: bool
) -> tuple[Candidate, float, Image]:
    """Return the frame that fits best once it is aligned, its similarity, and the homography that aligns it."""
    edges, size = _edges(luma, 4), (luma.shape[1] // 4, luma.shape[0] // 4)
    weights = usable.repeat(BLOCK // 4, axis=0).repeat(BLOCK // 4, axis=1)
    frames = [each.thumbnail.reshape(weights.shape) for each in candidates]
    fits: dict[int, tuple[float, Image]] = {}

    def fit(at: int, move: Image, steps: int) -> float:
        for _ in range(steps):
            step = _homography(_block_sums(_sampled(edges, move, size), frames[at], usable, 4))[0]
            move = move @ _matrix(step)
            if np.abs(step).max() < 0.001:
                break
        seen = _sampled(edges, move, size).ravel()
        similarity = float(similarities(frames[at].reshape(1, -1), seen, weights.ravel())[0])
        if at not in fits or similarity > fits[at][0]:
            fits[at] = similarity, move
        return cost(at)

    def cost(at: int) -> float:
        return candidates[at].cost(fits[at][0])

    nearest, still = int(np.argmin([each.lateness for each in candidates])), _sampled(edges, np.eye(3), size) * weights
    for at in range(nearest % _STRIDE, len(frames), _STRIDE):
        fit(at, _jump(still, frames[at]), 1)
    fit(nearest, np.eye(3), 1)
    start = min(fits, key=cost)
    if fits[start][0] > _HOPELESS:
        fit(start, fits[start][1], 8)
        for way in (1, -1):
            for at in range(start + way, len(frames) if way > 0 else -1, way):
                is_worse = fit(at, fits[at - way][1], 3) > _CLEARLY_WORSE * min(map(cost, fits))
                if is_worse and abs(at - start) > 1 and not try_all:
                    break
    best = min(fits, key=cost)
    return candidates[best], *fits[best]


def settled(luma: Image, mean: Image, bend: Image | None, shown: Image) -> tuple[Image, Image]:
    """Return a further homography and the new bend, for a picture that was laid over the programme with `bend`."""
    before = np.zeros((*shown.shape, 2), np.float32) if bend is None else bend
    total, levels = before, {}
    for shrink, blocks in _STEPS:
        size = luma.shape[1] // shrink, luma.shape[0] // shrink
        if shrink not in levels:
            middle = slice(shrink // 2, None, shrink)
            levels[shrink] = _edges(luma, shrink), np.ascontiguousarray(_edges(mean, shrink)[middle, middle])
        edges, target = levels[shrink]
        shift = cv2.resize((total - before) * np.array(luma.shape[::-1], np.float32) / 2, size)
        seen = cv2.remap(edges, shift + _centres(size, shrink), None, cv2.INTER_LINEAR)
        sums = _block_sums(seen, target, shown, shrink)
        # Solve for the whole displacement and not for a step, so that noise does not add up from picture to picture.
        sums[..., 3:] += _times(sums, total)
        step, rigid = _homography(sums)
        sums[..., 3:] -= _times(sums, rigid)
        bend = _smoothed(sums, blocks, _smoothed(sums, _WIDE_BLOCKS, np.zeros_like(rigid)))
        total = rigid + bend
    assert bend is not None
    return _matrix(step), bend


def _edges(luma: Image, shrink: int) -> Image:
    """Return the edges that the picture has when it is shrunk, but at full size, so that any shift can be sampled."""
    soft = cv2.boxFilter(luma, cv2.CV_32F, (shrink, shrink))
    return np.asarray((soft - cv2.blur(soft, (7 * shrink - 1, 7 * shrink - 1))).clip(-STRONGEST_EDGE, STRONGEST_EDGE))


@cache
def _centres(size: Size, shrink: int) -> Image:
    return np.asarray(np.indices(size[::-1], np.float32)[::-1].transpose(1, 2, 0) * shrink + shrink // 2, order="C")


def _sampled(edges: Image, move: Image, size: Size) -> Image:
    width, height = edges.shape[1] / 2, edges.shape[0] / 2
    # A box filter of even width moves the picture by half a pixel.
    matrix = np.array([[width, 0, width], [0, height, height], [0, 0, 1]]) @ move @ geometry.to_unit(size)
    return cv2.warpPerspective(edges, matrix, size, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)


def _jump(seen: Image, frame: Image) -> Image:
    """Return the shift, of up to a fifth of the picture, at which two thumbnails agree best."""
    height, width = seen.shape
    spectra = [cv2.dft(each / (np.abs(each) + 3)) for each in (seen, frame)]
    scores = cv2.idft(cv2.mulSpectrums(spectra[0], spectra[1], 0, conjB=True))
    ys, xs = np.arange(-(height // 5), height // 5 + 1), np.arange(-(width // 5), width // 5 + 1)
    y, x = divmod(int(scores[ys][:, xs].argmax()), len(xs))
    return np.array([[1, 0, 2 * xs[x] / width], [0, 1, 2 * ys[y] / height], [0, 0, 1]])


def _matrix(step: Image) -> Image:
    return np.asarray(np.eye(3) + np.append(step, 0).reshape(3, 3))


def _times(sums: Image, shift: Image) -> Image:
    """Multiply each block's 2×2 matrix by its shift."""
    return np.asarray(sums[..., 0:2] * shift[..., :1] + sums[..., 1:3] * shift[..., 1:])


def _homography(sums: Image) -> tuple[Image, Image]:
    """Return the eight parameters that explain the blocks' shifts best, and the shifts that they give."""
    across, down = geometry.flows((sums.shape[1], sums.shape[0]))
    xx, xy, yy, x, y = sums.reshape(-1, 5).T[..., None]
    information = across.T @ (xx * across + xy * down) + down.T @ (xy * across + yy * down)
    damping = np.eye(8) * (1e-4 * information.trace() + 1e3)
    step = np.linalg.solve(information + damping, across.T @ x[:, 0] + down.T @ y[:, 0])
    return step, np.stack([across @ step, down @ step], axis=-1).reshape(*sums.shape[:2], 2).astype(np.float32)


def _smoothed(sums: Image, blocks: float, assumed: Image) -> Image:
    """Return the shift that fits each block and its neighbours best. Where they have little detail, it is `assumed`."""
    doubt = 0.03 * float(sums[..., 0].mean() + sums[..., 2].mean()) + 1e3
    xx, xy, yy, x, y = cv2.GaussianBlur(sums, (0, 0), blocks).transpose(2, 0, 1)
    xx, yy, x, y = xx + doubt, yy + doubt, x + doubt * assumed[..., 0], y + doubt * assumed[..., 1]
    return np.asarray(np.stack([yy * x - xy * y, xx * y - xy * x], axis=-1) / (xx * yy - xy * xy)[..., None])


def _block_sums(seen: Image, target: Image, shown: Image, shrink: int) -> Image:
    """Return each block's equations for its shift, weighted by how well it fits: xx, xy, yy, then x and y."""
    sums = np.empty((*shown.shape, 5), np.float32)
    _sum_blocks(seen, target, shown, BLOCK // shrink, sums)
    return sums


@compiled
def _sum_blocks(seen: Image, target: Image, shown: Image, block: int, out: Image) -> None:
    height, width = target.shape
    ours = theirs = 1.0
    for y in range(height):
        for x in range(width):
            if shown[y // block, x // block]:
                ours += target[y, x] ** 2
                theirs += seen[y, x] ** 2
    gain = np.float32(min(np.sqrt(ours / theirs), 4))
    # The gradients are per unit of a picture that spans -1 to 1. They are the mean of both pictures', which lets a
    # step reach further.
    per_x, per_y = np.float32(width / 8), np.float32(height / 8)
    for row in range(len(shown)):
        for column in range(shown.shape[1]):
            xx = xy = yy = xr = yr = rr = np.float32(0)
            if shown[row, column]:
                for y in range(max(row * block, 1), min((row + 1) * block, height - 1)):
                    for x in range(max(column * block, 1), min((column + 1) * block, width - 1)):
                        dx = per_x * (target[y, x + 1] - target[y, x - 1] + gain * (seen[y, x + 1] - seen[y, x - 1]))
                        dy = per_y * (target[y + 1, x] - target[y - 1, x] + gain * (seen[y + 1, x] - seen[y - 1, x]))
                        rest = target[y, x] - gain * seen[y, x]
                        xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
                        xr, yr, rr = xr + dx * rest, yr + dy * rest, rr + rest * rest
            weight = 1 / (rr / block**2 + 2)
            out[row, column, 0], out[row, column, 1], out[row, column, 2] = weight * xx, weight * xy, weight * yy
            out[row, column, 3], out[row, column, 4] = weight * xr, weight * yr
