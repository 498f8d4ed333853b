"""AnyChange's proposals of changed objects, and the clicks that tell it which to keep."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from changen.common.errors import ChangenError, require
from changen.common.tiles import Region, Window
from changen.imagery.dates.two_dates import TwoDates

Masks = Any  # a sparse matrix of 0 and 1, (objects, height x width)
Floats = NDArray[np.float32]
POINT = re.compile(r"\(?\s*(-?\d{1,9})[,; ]+(-?\d{1,9})(?:[,; ]+(\w+))?\s*\)?")
DATES = {"1": 1, "t1": 1, "before": 1, "2": 2, "t2": 2, "after": 2}


@dataclass(frozen=True)
class Proposals:
    masks: Masks
    dates: NDArray[np.int8]  # on which each was found: 1 or 2
    embeddings: Floats  # on that date, of length 1
    angles: Floats  # between its embeddings on both dates, in degrees
    owned: Region  # whether its centre is in the kept part of the window

    def take(self, chosen: Region) -> "Proposals":
        return Proposals(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def as_arrays(self) -> dict[str, NDArray[Any]]:
        masks = self.masks.tocsr()
        found = {"pixels": masks.indices, "starts": masks.indptr, "shape": np.array(masks.shape)}
        return found | {field.name: getattr(self, field.name) for field in fields(self)[1:]}

    @classmethod
    def of_arrays(cls, arrays: dict[str, NDArray[Any]]) -> "Proposals":
        rows = np.ones(len(arrays["pixels"]), np.float32), arrays["pixels"], arrays["starts"]
        masks = sparse.csr_array(rows, tuple(arrays["shape"]))
        return cls(masks, *(arrays[field.name] for field in fields(cls)[1:]))


def masks_of_ids(ids: NDArray[Any]) -> Masks:
    """One for each id but 0."""
    pixels = np.flatnonzero(ids)
    used, rows = np.unique(ids.ravel()[pixels], return_inverse=True)
    return sparse.csr_array((np.ones(len(rows), np.float32), (rows, pixels)), (len(used), ids.size))


def masks_of_regions(regions: Iterable[Region], shape: tuple[int, ...]) -> Masks:
    rows = [sparse.csr_array(region.reshape(1, -1), dtype=np.float32) for region in regions]
    return sparse.vstack([sparse.csr_array((0, shape[0] * shape[1]), dtype=np.float32), *rows])


def highest(masks: Masks, scores: Floats, shape: tuple[int, ...]) -> Floats:
    """For each pixel, the highest score among the masks that cover it; -1 where none does."""
    found, covered = np.full(shape[0] * shape[1], -1, np.float32), masks.tocoo()
    np.maximum.at(found, covered.col, scores[covered.row])
    return found.reshape(shape[:2])


def centred_in(masks: Masks, shape: tuple[int, ...], part: tuple[slice, slice]) -> Region:
    centres = masks @ np.indices(shape[:2]).reshape(2, -1).T / masks.sum(axis=1)[:, None] + 0.5
    starts, stops = np.array([(side.start, side.stop) for side in part]).T
    return ((centres >= starts) & (centres < stops)).all(axis=1)


def mask_embeddings(masks: Masks, cells: Floats, shape: tuple[int, ...]) -> Floats:
    """The direction of each mask's mean over `cells`, (rows, columns, width), at `shape`."""
    enlarging = sparse.kron(*map(_bilinear, shape[:2], cells.shape[:2]), format="csr")
    return unit(masks @ enlarging @ cells.reshape(-1, cells.shape[-1]))


def unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12)


def angles_between(first: Floats, second: Floats) -> Floats:
    """In degrees, of unit vectors. Unlike an arc cosine, it gives equal vectors exactly 0."""
    apart, together = (np.linalg.norm(first + sign * second, axis=-1) for sign in (-1, 1))
    return np.degrees(2 * np.arctan2(apart, together))


def _bilinear(pixels: int, cells: int) -> Any:
    places = ((np.arange(pixels) + 0.5) * cells / pixels - 0.5).clip(0, cells - 1)
    weights = (1 - np.abs(places[:, None] - np.arange(cells))).clip(0)
    return sparse.csr_array(weights, dtype=np.float32)


class Point(NamedTuple):
    x: int
    y: int
    date: int = 2

    @classmethod
    def parse(cls, given: Any) -> Self:
        text = ",".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
        found = POINT.fullmatch(text.strip().lower())
        if not found or (found[3] or "2") not in DATES:
            raise ChangenError(f"--point takes X,Y in pixels, or X,Y,before; not '{text}'.")
        return cls(int(found[1]), int(found[2]), DATES[found[3] or "2"])

    def lies_in(self, window: Window) -> bool:
        return 0 <= self.x - window.x < window.width and 0 <= self.y - window.y < window.height

    def placed_on(self, dates: TwoDates) -> Self:
        """From the earlier image's pixels to those in which the dates are read."""
        placed = type(self)(*dates.from_earlier(self.x, self.y), self.date)
        require(
            placed.lies_in(Window(0, 0, dates.width, dates.height)),
            f"The point {self.x},{self.y} lies outside the {dates.width} x {dates.height} px that "
            f"{dates.name} share. X and Y count the earlier image's pixels from 0, from the top "
            "left.",
        )
        return placed
