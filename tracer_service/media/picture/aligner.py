"""Aligning each of a pirate's pictures with its original frame, by the cheapest method that holds this source.

A steady source keeps its last geometry. A moving one has its motion measured in every picture, which costs several
times more. Now and then both methods are tried on one picture, to see whether the source should change method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tracer_service.media.picture import comparison, frame_choice, motion
from tracer_service.media.picture.comparison import Fit
from tracer_service.media.picture.frame_choice import Candidate
from tracer_service.media.picture.geometry import Geometry, is_plausible
from tracer_service.media.picture.planes import Image, Planes

_LEAST_SIMILARITY = 0.6
# A picture is in doubt if it is less like its frame than this, or if shifts of its blocks explain more than this share
# of what is left after the fit.
_SURE_SIMILARITY, _MOST_SLIP = 0.85, 0.2
# Motion is measured for as long as that leaves less than this share of the noise.
_WORTHWHILE = 0.87
# Each time that the other method proves no better, the wait for its next try doubles, up to this many pictures.
_LONGEST_WAIT = 24


@dataclass(frozen=True)
class Aligned:
    frame: Candidate
    similarity: float
    geometry: Geometry
    luma: Image
    variants: Sequence[Planes]
    fit: Fit

    @cached_property
    def is_sure(self) -> bool:
        return self.similarity > _SURE_SIMILARITY and self.slip < _MOST_SLIP

    @property
    def slip(self) -> float:
        xx, xy, yy, x, y = self.fit.shift
        explained = (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy + 1e-3 * (xx + yy) ** 2 + 1)
        share = explained / (explained + self.fit.noise * comparison.COARSE_PIXELS)
        weights = self.geometry.usable * np.minimum(xx + yy, comparison.COARSE_PIXELS)
        return float((share * weights).sum() / (weights.sum() + 1))


class Aligner:
    def __init__(self, geometry: Geometry, variants_of: Callable[[Candidate], Sequence[Planes] | None]) -> None:
        self.geometry, self._variants_of = geometry, variants_of
        self._is_moving, self._wait, self._waited = False, 0, 0

    def align(self, pirate: Planes, candidates: Sequence[Candidate]) -> Aligned | None:
        """Return the picture aligned with the frame that it shows, or None if it shows none of them."""
        if not candidates:
            return None
        luma = self.geometry.luma(pirate)
        found = (self._moved if self._is_moving else self._as_it_lies)(pirate, luma, candidates)
        self._waited += 1
        if self._waited > self._wait and (self._is_moving or not (found and found.is_sure)):
            rival = (self._as_it_lies if self._is_moving else self._moved)(pirate, luma, candidates)
            steady, moved = (rival, found) if self._is_moving else (found, rival)
            is_moving = _is_better(moved, steady)
            self._wait = min(2 * self._wait + 1, _LONGEST_WAIT) if is_moving == self._is_moving else 0
            self._is_moving, self._waited, found = is_moving, 0, moved if is_moving else steady
        elif found and found.is_sure and not self._is_moving:
            self._wait = max(self._wait - 1, 0)
        if found:
            self.geometry = found.geometry
        return found

    def align_afresh(self, pirate: Planes, candidates: Sequence[Candidate]) -> Aligned | None:
        """Do the same with both methods and every frame, because the geometry may have come from the wrong frame."""
        if not candidates:
            return None
        luma = self.geometry.luma(pirate)
        steady = self._as_it_lies(pirate, luma, candidates)
        moved = self._moved(pirate, luma, candidates, try_all=True)
        if found := moved if _is_better(moved, steady) else steady:
            self.geometry = found.geometry
        return found

    def align_if_steady(self, pirate: Planes, candidates: Sequence[Candidate]) -> Aligned | None:
        """Return the picture only if it fits a frame closely with the present geometry."""
        found = self._as_it_lies(pirate, self.geometry.luma(pirate), candidates) if candidates else None
        return found if found and found.is_sure else None

    def _as_it_lies(self, _: Planes, luma: Image, candidates: Sequence[Candidate]) -> Aligned | None:
        if self.geometry.usable.mean() < 0.05:
            return None
        frame, similarity = frame_choice.best(luma, candidates, self.geometry.usable)
        if similarity < _LEAST_SIMILARITY or not (variants := self._variants_of(frame)):
            return None
        fit = comparison.coarse_fit(luma, comparison.mean_of([each.y for each in variants]))
        return Aligned(frame, similarity, self.geometry, luma, variants, fit)

    def _moved(
        self, pirate: Planes, luma: Image, candidates: Sequence[Candidate], try_all: bool = False
    ) -> Aligned | None:
        last = self.geometry
        frame, similarity, move = motion.caught(
            luma, candidates, last.usable if self._is_moving else last.shown, try_all
        )
        if similarity < _LEAST_SIMILARITY / 1.5 or not is_plausible(last.placement @ move):
            return None
        if not (variants := self._variants_of(frame)):
            return None
        near, mean = last.moved(move, last.bend), comparison.mean_of([each.y for each in variants])
        geometry = near.moved(*motion.settled(near.luma(pirate), mean, near.bend, near.shown))
        luma = geometry.luma(pirate)
        similarity = frame_choice.best(luma, [frame], geometry.usable)[1]
        if similarity < _LEAST_SIMILARITY or not is_plausible(geometry.placement):
            return None
        return Aligned(frame, similarity, geometry, luma, variants, comparison.coarse_fit(luma, mean))


def _is_better(moved: Aligned | None, steady: Aligned | None) -> bool:
    if moved is None or steady is None:
        return moved is not None
    shown = moved.geometry.shown * steady.geometry.shown
    return bool((np.log(moved.fit.noise / steady.fit.noise) * shown).sum() < np.log(_WORTHWHILE) * shown.sum())
