"""What an image shows by itself of its ground, and which donors therefore suit a scene."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import USUAL_METRES, Image, Region, Tile

# These err toward land: a lawn that is taken for water would lose its new houses.
CALM, DEEP_RIPPLES, DEEP = 1.6, 4.0, 40  # in grey levels
CLOUD_LIGHT, CLOUD_TINT, CLOUD_RIPPLES = 225, 20, 2.5
LEAST_SPAN = np.ones((13, 13), np.uint8)
Read = TypeVar("Read")


class Surfaces:
    """Each map is worked out when it is first asked for."""

    def __init__(self, image: Image, metres: float = USUAL_METRES) -> None:
        self.image, self.metres = image, metres

    @property
    def colour(self) -> NDArray[np.float32]:
        """Smoothed. It is not kept, as it would more than double what a pool of donors holds."""
        return cv2.blur(self.image, (7, 7)).astype(np.float32)

    @cached_property
    def roughness(self) -> NDArray[np.float32]:
        """The mean difference between nearby pixels and their neighbours, in grey levels."""
        grey = cv2.cvtColor(self.image, cv2.COLOR_RGB2GRAY).astype(np.float32)
        return cv2.blur(cv2.absdiff(grey, cv2.blur(grey, (5, 5))), (11, 11))

    @cached_property
    def water(self) -> Region:
        """Open water that is calm and not muddy, or else very dark."""
        red, green, blue = cv2.split(self.colour)
        clear = (blue > red - 12) & (green > red + 2) & (green < blue + 25)
        deep = (cv2.max(green, blue) < DEEP) & (blue >= red) & (blue > 2)
        return _wide((clear & (self.roughness < CALM)) | (deep & (self.roughness < DEEP_RIPPLES)))

    @cached_property
    def cloud(self) -> Region:
        """Thick cloud, and with it snow."""
        red, green, blue = cv2.split(self.colour)
        least, most = cv2.min(cv2.min(red, green), blue), cv2.max(cv2.max(red, green), blue)
        white = (least > CLOUD_LIGHT) & (most - least < CLOUD_TINT)
        return _wide(white & (self.roughness < CLOUD_RIPPLES))

    @cached_property
    def look(self) -> NDArray[np.float64]:
        """Its light, tints and grain, scaled so that a step in each is about as plain to see."""
        red, green, blue = np.log(np.add(cv2.mean(self.image)[:3], 8))
        grain = np.log(cv2.mean(self.roughness)[0] + 0.5)
        return np.array([green, 4 * (red - green), 4 * (blue - green), grain])


def _wide(region: Region) -> Region:
    return cv2.morphologyEx(region.view(np.uint8), cv2.MORPH_OPEN, LEAST_SPAN) > 0


class Donor(Tile):
    """It keeps what is worked out of it, as many samples share one donor."""

    @classmethod
    def of(cls, tile: Tile) -> "Donor":
        return cls(**vars(tile))

    @cached_property
    def surfaces(self) -> Surfaces:
        assert self.image is not None
        return Surfaces(self.image, self.metres)

    def layout(self, read: Callable[["Donor"], Read]) -> Read:
        """As an event reads it."""
        known = vars(self).setdefault("_read", {})
        if read not in known:
            known[read] = read(self)
        return known[read]


def best_suited(pool: Sequence[Donor], scene: Surfaces, share: float) -> list[Donor]:
    """That share of the pool whose light, tints and grain are most like the scene's."""
    distances = [np.linalg.norm(donor.surfaces.look - scene.look) for donor in pool]
    order = np.argsort(distances, kind="stable")
    return [pool[number] for number in order[: max(1, round(share * len(pool)))]]


def light_gains(image: Image, other: Image, strength: float) -> NDArray[np.float64]:
    """The matrix that takes `image` so far toward the mean colour of `other`."""
    return np.diag((np.add(cv2.mean(other)[:3], 1) / np.add(cv2.mean(image)[:3], 1)) ** strength)
