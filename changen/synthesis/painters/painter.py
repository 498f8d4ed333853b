"""What a run needs of a generator."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Image

Batch = NDArray[Any]


def grain(size: int) -> Image:
    """It compresses about as imagery does."""
    return np.random.default_rng(0).integers(112, 128, (size, size, 3), np.uint8)


class Painter:
    """This one leaves the earlier date as it is, which serves to time all the rest of a run."""

    batch_size = 1
    usual_readers = 1  # threads that it takes to keep it busy
    hardware = "cpu"  # for a dry run to name

    def noise(self, seed: int) -> Any:
        """A sample's source of randomness, which `paint` gets back for each of its dates."""
        return np.random.default_rng(seed)

    def paint(
        self,
        guides: Batch | None,
        masks: Batch,
        holes: Batch | None,
        noise: list[Any],
        ratios: list[float] | None,
    ) -> Batch:
        """8-bit RGB images that fit `masks`, and outside `holes` keep to `guides`.

        Each sample's guidance ratio says how closely. Without guides, it paints from nothing.
        """
        return np.stack([grain(len(one)) for one in masks]) if guides is None else guides.copy()

    def seconds_an_image(self, masks: Batch, guides: Batch | None) -> tuple[float, Batch]:
        """From as short a trial as will do, with the images that the trial gave."""
        holes, start = np.zeros(masks.shape, bool), time.perf_counter()
        holes[:, : masks.shape[1] // 3, : masks.shape[2] // 3] = True
        painted = self.paint(guides, masks, holes, [self.noise(0)] * len(masks), None)
        return (time.perf_counter() - start) / len(masks), painted
