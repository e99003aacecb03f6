"""Pictures as arrays, and making them smaller."""

from typing import Any, NamedTuple

import cv2
from numpy.typing import NDArray

Image = NDArray[Any]
# Width and height, in pixels.
Size = tuple[int, int]


class Planes(NamedTuple):
    """A YUV 4:2:0 picture of 8 bits."""

    y: Image
    u: Image
    v: Image

    @property
    def size(self) -> Size:
        return self.y.shape[1], self.y.shape[0]

    def resized(self, size: Size) -> "Planes":
        half = size[0] // 2, size[1] // 2
        return Planes(resized(self.y, size), resized(self.u, half), resized(self.v, half))

    def halved_towards(self, size: Size) -> "Planes":
        """Halve the picture while it is at least about twice `size`.

        This is the cheap part of `resized`, for a picture that is cached and may never be read.
        """
        half = size[0] // 2, size[1] // 2
        return Planes(_halved(self.y, size), _halved(self.u, half), _halved(self.v, half))


def resized(image: Image, size: Size) -> Image:
    """Return a resized copy. The image is halved first, because OpenCV averages areas quickly only at whole ratios."""
    halved = _halved(image, size)
    if halved is not image and halved.shape[::-1] == size:
        return halved
    return cv2.resize(halved, size, interpolation=cv2.INTER_LINEAR)


def _halved(image: Image, size: Size) -> Image:
    while image.shape[1] >= 1.9 * size[0] and image.shape[0] >= 1.9 * size[1]:
        image = cv2.resize(image, (image.shape[1] // 2, image.shape[0] // 2), interpolation=cv2.INTER_LINEAR)
    return image
