"""The generator's training crops."""

import numpy as np
from torch.utils.data import Dataset

from changen.common.randomness import stream
from changen.common.tiles import Image, Mask
from changen.imagery.scene import resized
from changen.imagery.tiling import TileReader

PLAIN_REDRAWS = 3


class Crops(Dataset[tuple[Image, Mask]]):
    """An endless run of tiles, flipped and turned.

    Args:
        redraw_plain: The share of one-class crops to draw again; they say little of the condition.
        zoom_out: A crop covers up to this many times its side, to hold more objects.
    """

    def __init__(self, tiles: TileReader, redraw_plain: float = 0, zoom_out: float = 1) -> None:
        self.tiles, self.redraw_plain, self.zoom_out = tiles, redraw_plain, zoom_out

    def __getitem__(self, index: int) -> tuple[Image, Mask]:
        tiles, generator = self.tiles, stream(self.tiles.seed, "crop", index)
        # A quarter of the crops stay at the source's own scale, which synthesis works at.
        side = round(tiles.size * self.zoom_out ** max(0, generator.uniform(-1 / 3, 1)))
        tile = tiles.draw(tiles.scene_number(index), generator, side)
        for _ in range(PLAIN_REDRAWS):
            if tile.mask.min() != tile.mask.max() or generator.random() >= self.redraw_plain:
                break
            tile = tiles.draw(int(generator.integers(len(tiles.source.scenes))), generator, side)
        tile = resized(tile, tiles.size)
        image, mask = tile.image, tile.mask
        assert image is not None
        turns, direction = int(generator.integers(4)), int(generator.choice([1, -1]))
        return np.rot90(image[::direction], turns).copy(), np.rot90(mask[::direction], turns).copy()
