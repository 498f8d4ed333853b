"""Which changes a page has room for, and the tiles that show them at full resolution."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, product
from typing import Any

import numpy as np

from changen.common.pages import picture_uri
from changen.common.tiles import Window
from changen.imagery.dates.two_dates import TwoDates

TILE, QUALITY = 128, 85
# A close view spans `ROOM` times its change, within these sides.
ROOM, LEAST_VIEW, LARGEST_VIEW = 1.6, 96, 1536
TILES_AT_ONCE = 128  # are read from top to bottom, so that few files of a city are opened twice
KEY_BYTES = 24  # of JSON around a tile's two pictures

Cell = tuple[int, int]  # a tile's row and column


def by_need(areas: Any, confidences: Any, is_settled: Any) -> list[int]:
    """The least sure and the largest by turns, so that either get half of what is spent.

    What `is_settled` needs no look, and comes last.
    """
    costs = (np.clip(ROOM * np.sqrt(areas), LEAST_VIEW, LARGEST_VIEW) + TILE) ** 2
    spent = np.full(len(areas), np.inf)
    for key in (confidences, np.negative(areas)):
        order = np.lexsort((key, is_settled))
        spent[order] = np.minimum(spent[order], np.cumsum(costs[order]) - costs[order])
    return np.lexsort((spent, is_settled)).tolist()


def tiles_for(shapes: Sequence[Any], dates: TwoDates, budget: int) -> dict[str, list[str]]:
    """Both dates around as many of the first shapes as `budget` bytes allow, by 'column,row'."""
    tiles: dict[str, list[str]] = {}
    cells = _distinct(chain.from_iterable(_cells(one, dates) for one in shapes))
    while batch := list(islice(cells, TILES_AT_ONCE)):
        pictures = {cell: _pictures(cell, dates) for cell in sorted(batch)}
        for row, column in batch:
            budget -= sum(map(len, pictures[row, column])) + KEY_BYTES
            if budget < 0:
                return tiles
            tiles[f"{column},{row}"] = pictures[row, column]
    return tiles


def _cells(shape: Any, dates: TwoDates) -> Iterable[Cell]:
    ends, scene = np.reshape(shape.bounds, (2, 2)), np.array([dates.width, dates.height])
    side = np.clip(ROOM * np.ptp(ends, axis=0).max(), LEAST_VIEW, LARGEST_VIEW)
    corner = (ends.mean(0) - side / 2).clip(0, np.maximum(scene - side, 0))
    (left, top), (right, bottom) = corner // TILE, np.ceil(np.minimum(corner + side, scene) / TILE)
    return product(range(int(top), int(bottom)), range(int(left), int(right)))


def _distinct(cells: Iterable[Cell]) -> Iterator[Cell]:
    seen = set()
    for cell in cells:
        if cell not in seen:
            seen.add(cell)
            yield cell


def _pictures(cell: Cell, dates: TwoDates) -> list[str]:
    y, x = (TILE * at for at in cell)
    window = Window(x, y, min(TILE, dates.width - x), min(TILE, dates.height - y))
    return [picture_uri(date, "jpeg", QUALITY) for date in dates.read(window)[:2]]
