"""A painter without a model, for timing all the rest of a run."""

from typing import Any

import numpy as np

from changen.common.tiles import Image
from changen.synthesis.painters.painter import Batch, Painter


def grain(size: int) -> Image:
    """It compresses about as imagery does."""
    return np.random.default_rng(0).integers(112, 128, (size, size, 3), np.uint8)


class StandInPainter(Painter):
    """The later date is the earlier one."""

    batch_size, usual_readers, hardware = 1, 1, "no model"

    def noise(self, seed: int) -> None:
        return None

    def paint(
        self,
        guides: Batch | None,
        masks: Batch,
        holes: Batch | None,
        noise: list[Any],
        ratios: list[float] | None,
    ) -> Batch:
        return np.stack([grain(len(one)) for one in masks]) if guides is None else guides.copy()

    def seconds_an_image(self, masks: Batch, guides: Batch | None) -> tuple[float, Batch]:
        return 0.0, self.paint(guides, masks, None, [], None)
