"""Samples made without a generator, to measure diffusion against."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np

from changen.common.randomness import derived_seed, pick_some, stream
from changen.common.regions import MIN_OBJECT_PIXELS, find_instances
from changen.common.tiles import IGNORE, Image, Mask, Tile
from changen.events.roles import object_classes
from changen.events.step import Outcome, change_between, pseudo_dates
from changen.synthesis.donors import DonorReader
from changen.synthesis.makers import Batches
from changen.synthesis.painters.painter import Painter, StandIn
from changen.synthesis.plan import Plan
from changen.synthesis.tile_order import tiles_in_order
from changen.synthesis.timeline import Timeline

SCALE_JITTER = (0.5, 1.5)
PASTE_RATES = (0.3, 1.0)
DONOR_TRIES = 16
FEATHER = 0.8  # pixels


class Baseline:
    """Date 1 is the tile that diffusion starts from. Each later date draws on a tile of its own."""

    def __init__(self, plan: Plan) -> None:
        self.settings, self.objects = plan.settings, object_classes(plan.classes)
        self.reader = plan.tile_reader(plan.settings.seed)
        self.plan, self.painter = plan, StandIn()
        self.others = [
            DonorReader(
                self.reader, plan.donor_groups, derived_seed(self.reader.seed, "date", date)
            )
            for date in range(1, plan.settings.frames)
        ]

    @property
    def skipped(self) -> dict[str, str]:
        return self.reader.skipped

    def check(self) -> None:
        self.reader.tile(0)

    def batches(self, indices: range, scratch: Path, painter: Painter) -> Batches:
        dates = (tiles_in_order(one, indices, scratch) for one in [self.reader, *self.others])
        for index, tile, *ahead in zip(indices, *dates, strict=True):
            pairs = zip(self.others, ahead, strict=True)
            donors = [reader.beside(tile, index, donor) for reader, donor in pairs]
            images, timeline = self.compose(index, [tile, *donors])
            timeline = replace(
                timeline,
                donors=timeline.donors if self.plan.groups_donors else None,
                classes=self.plan.classes if self.plan.revision else None,
            )
            yield partial(list, [timeline.sample(images)])

    def compose(self, index: int, tiles: Sequence[Tile]) -> tuple[list[Image], Timeline]:
        raise NotImplementedError


class PseudoPairs(Baseline):
    def compose(self, index: int, tiles: Sequence[Tile]) -> tuple[list[Image], Timeline]:
        images, masks, changes = pseudo_dates(tiles)
        counts = [len(find_instances(mask, self.objects, MIN_OBJECT_PIXELS)) for mask in masks]
        outcomes = [
            Outcome(mask, change, {"created": come, "removed": gone})
            for mask, change, (gone, come) in zip(masks[1:], changes, pairwise(counts), strict=True)
        ]
        first, donors = replace(tiles[0], mask=masks[0]), [one.source for one in tiles[1:]]
        return images, Timeline(index, first, outcomes, donors=donors)


class CopyPaste(Baseline):
    """Simple Copy-Paste (Ghiasi et al., 2021): objects of another tile, at a jittered scale."""

    def compose(self, index: int, tiles: Sequence[Tile]) -> tuple[list[Image], Timeline]:
        generator = stream(self.settings.seed, "events", index)
        images, mask, outcomes, donors = [_pixels(tiles[0])], tiles[0].mask, [], []
        for donor, reader in zip(tiles[1:], self.others, strict=True):
            image, outcome, lender = self._paste(images[-1], mask, donor, reader, generator)
            images.append(image)
            outcomes.append(outcome)
            donors.append(lender)
            mask = outcome.mask
        return images, Timeline(index, tiles[0], outcomes, donors=donors)

    def _paste(
        self,
        image: Image,
        mask: Mask,
        donor: Tile,
        reader: DonorReader,
        generator: np.random.Generator,
    ) -> tuple[Image, Outcome, str]:
        """With the scene that lent the objects."""
        for _ in range(DONOR_TRIES):
            lender = donor.source
            pixels, labels = _jittered(donor, generator)
            instances = find_instances(labels, self.objects, MIN_OBJECT_PIXELS)
            picked = pick_some(len(instances), generator.uniform(*PASTE_RATES), generator)
            pasted = np.zeros(mask.shape, bool)
            for instance in (instances[number] for number in picked):
                pasted[instance.box.slices] |= instance.shape
            pasted &= mask != IGNORE
            after = np.where(pasted, labels, mask)
            if np.count_nonzero(after != mask) >= MIN_OBJECT_PIXELS:
                break
            donor = reader.framed(
                reader.another(reader.groups.number_of[lender], generator), generator
            )
        alpha = cv2.GaussianBlur(pasted.astype(np.float32), (0, 0), FEATHER) * (mask != IGNORE)
        blended = cv2.blendLinear(pixels, image, alpha, 1 - alpha)
        return (
            blended,
            Outcome(after, change_between(mask, after), {"created": len(picked)}),
            lender,
        )


def _jittered(tile: Tile, generator: np.random.Generator) -> tuple[Image, Mask]:
    """Flipped, turned, resized and moved, on a canvas of the same size."""
    size, scale = len(tile.mask), np.exp(generator.uniform(*np.log(SCALE_JITTER)))
    turns, direction = int(generator.integers(4)), int(generator.choice([1, -1]))
    shift = generator.random(2) * size * (1 - scale) + (scale - 1) / 2
    matrix = np.column_stack([np.eye(2) * scale, shift])

    def moved(pixels: Image, interpolation: int, border: int) -> Image:
        turned = np.rot90(pixels[::direction], turns).copy()
        return cv2.warpAffine(turned, matrix, (size, size), None, interpolation, border, IGNORE)

    return (
        moved(_pixels(tile), cv2.INTER_CUBIC, cv2.BORDER_REPLICATE),
        moved(tile.mask, cv2.INTER_NEAREST, cv2.BORDER_CONSTANT),
    )


def _pixels(tile: Tile) -> Image:
    assert tile.image is not None
    return tile.image
