"""What a run needs of a generator, and what it gives one to paint."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from changen.common.tiles import Image, Mask, Region


class Canvas(NamedTuple):
    """One date of one sample, which is to be painted.

    Attributes:
        image: The date before, in 8-bit RGB, with what the events have sketched laid over it.
        mask: The condition of the date to paint: class ids or contours, and 255 for ignore.
        hole: What is to be painted. All else should stay as `image` has it.
        sketched: The part of `hole` in which `image` already shows roughly what is wanted.
        kinds: What each pixel is to show: `mask`, or without labels a rough kind of ground.
        names: Those of the values of `kinds`.
    """

    image: Image
    mask: Mask
    hole: Region
    sketched: Region
    kinds: Mask
    names: tuple[str, ...]
    guidance_ratio: float = 1.0  # internal
    is_blank: bool = False  # internal: no date comes before it, and `image` means nothing


class Painter:
    """Paints the later date. A subclass sets `name` and defines `__call__`, or `paint` for batches.

    Attributes:
        name: What the manifest calls it.
        batch_size: How many canvases `paint` is given at once.
    """

    name: str
    batch_size: int = 1
    # The rest is internal.
    hardware = "cpu"  # for a dry run to name
    takes_all_cores = False  # so further workers would only compete with it
    runs_in_workers = False  # it needs no device, so each worker may paint for itself

    def __call__(self, canvas: Canvas, generator: np.random.Generator) -> Image:
        """An 8-bit RGB image of the canvas's size. It must draw from `generator` alone."""
        raise NotImplementedError

    def paint(self, canvases: Sequence[Canvas], generators: Sequence[Any]) -> Sequence[Image]:
        return [self(*one) for one in zip(canvases, generators, strict=True)]

    def noise(self, seed: int) -> Any:
        """A sample's source of randomness, which `paint` gets back for each of its dates."""
        return np.random.default_rng(seed)

    def seconds_a_batch(self, canvases: Sequence[Canvas]) -> float | None:
        """Internal. For a dry run, where painting them would take too long."""
        return None


class StandIn(Painter):
    """It leaves the earlier date as it is, which serves to time all the rest of a run."""

    name = "stand-in"

    def __call__(self, canvas: Canvas, generator: np.random.Generator) -> Image:
        return grain(len(canvas.mask)) if canvas.is_blank else canvas.image


def grain(size: int) -> Image:
    """It compresses about as imagery does."""
    return np.random.default_rng(0).integers(112, 128, (size, size, 3), np.uint8)
