"""A fresh estate for a training crop. Stored ones are too few for a long run."""

import cv2
import numpy as np

from changen.common.tiles import IGNORE, Image, Mask
from changen.events.kinds.estate import LOTS, draw_estate, free_lots, plan_streets

PIXEL_SIZES = (0.19, 0.75)  # in metres
RAZING_CHANCE = 0.5  # that an estate takes the place of all that was there, and is not fitted in


def add_estate(images: Image, labels: Mask, generator: np.random.Generator) -> tuple[Image, Mask]:
    """`labels` are the change and each date's mask, in which 1 is a building and 0 the ground.

    Where a drawn building covers a real one, the change is ignored.
    """
    pixel, razed = (
        np.exp(generator.uniform(*np.log(PIXEL_SIZES))),
        generator.random() < RAZING_CHANCE,
    )
    estate = plan_streets(labels.shape[1:], float(pixel), generator.uniform(0, 90), generator, True)
    taken = cv2.dilate(labels.any(axis=0).view(np.uint8), np.ones((5, 5), np.uint8)).view(bool)
    taken &= not razed
    later = free_lots(estate, taken) & (generator.random(LOTS) < generator.choice([0.6, 0.9, 1.0]))
    earlier = later & (generator.random(LOTS) < generator.choice([0, 0, 0, 0.4, 1]))
    images, labels, seed = images.copy(), labels.copy(), int(generator.integers(2**32))
    for date, lots in enumerate((earlier, later)):
        if lots.any() or generator.random() < 0.2:  # streets are often laid first
            built, mask = lots[estate.lots], labels[1 + date]
            # One seed gives both dates the same roofs.
            gone, look = (mask != 0) & razed, np.random.default_rng(seed)
            drawn, _ = draw_estate(images[date], gone, estate, built, look)
            images[date][~taken] = drawn[~taken]
            mask *= not razed
            mask[built & (estate.heights > 0)] = 1
    labels[0][~taken] = (labels[1] != labels[2])[~taken]
    replaced = (labels[1:] == 1).all(axis=0) & ~earlier[estate.lots] & razed
    labels[0][replaced | (labels[1:] == IGNORE).any(axis=0)] = IGNORE
    return images, labels
