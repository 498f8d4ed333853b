"""Donors, which are other tiles that lend their ground, and which of them suit a scene."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Image, Tile
from changen.events.surfaces import Surfaces

Read = TypeVar("Read")


class Donor(Tile):
    """It keeps what is worked out of it, as many samples share one donor."""

    @classmethod
    def of(cls, tile: Tile) -> "Donor":
        return cls(**vars(tile))

    @cached_property
    def surfaces(self) -> Surfaces:
        assert self.image is not None
        return Surfaces(self.image)

    def layout(self, read: Callable[["Donor"], Read]) -> Read:
        """As the run's one parcel event reads it."""
        if "_layout" not in vars(self):
            vars(self)["_layout"] = read(self)
        return vars(self)["_layout"]


def best_suited(pool: Sequence[Donor], scene: Surfaces, share: float) -> list[Donor]:
    """That share of the pool whose light, tints and grain are most like the scene's."""
    distances = [np.linalg.norm(donor.surfaces.look - scene.look) for donor in pool]
    order = np.argsort(distances, kind="stable")
    return [pool[number] for number in order[: max(1, round(share * len(pool)))]]


def light_gains(image: Image, other: Image, strength: float) -> NDArray[np.float64]:
    """The matrix that takes `image` so far toward the mean colour of `other`."""
    return np.diag((np.add(cv2.mean(other)[:3], 1) / np.add(cv2.mean(image)[:3], 1)) ** strength)
