"""Changed areas as polygons, each with its size, its confidence and its kind."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow
import shapely

from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.rasters.georeferencing import apply
from changen.mapping.polygons.areas import ground_areas
from changen.mapping.polygons.evidence import Evidence
from changen.mapping.polygons.features import CHANGE_LAYER, Features
from changen.mapping.polygons.kinds import Kinds
from changen.mapping.polygons.outlines import squared, without_overlaps

MEASURES = ("area", "pixels", "confidence")
NUMBERS = dict.fromkeys(("id", "pixels", "grade"), "int64") | dict.fromkeys(
    ("area", "confidence"), "float64"
)


@dataclass(frozen=True)
class Changes:
    """`area` is in square metres, or in pixels if nothing says how large those are."""

    shapes: Any  # in the scene's pixels
    traced: Any  # the same areas along their pixels' edges
    columns: dict[str, list[Any]]
    unchanged: str | None = None  # the kind that is never among the largest

    def rows(self, numbers: Iterable[int] | None = None) -> Iterator[dict[str, Any]]:
        for number in range(len(self.shapes)) if numbers is None else numbers:
            yield {name: values[number] for name, values in self.columns.items()}

    def only(self, numbers: list[int]) -> "Changes":
        columns = {name: [values[at] for at in numbers] for name, values in self.columns.items()}
        return Changes(self.shapes[numbers], self.traced[numbers], columns, self.unchanged)

    def largest(self, count: int) -> list[int]:
        order = np.argsort(np.negative(self.columns["area"]), kind="stable").tolist()
        return [at for at in order if self.columns["kind"][at] != self.unchanged][:count]

    def as_features(self, kinds: Kinds, dates: TwoDates) -> Features:
        to_map = dates.grid.transform
        placed = shapely.transform(self.shapes, lambda at: np.transpose(apply(to_map, *at.T)))
        fields = {name: pyarrow.field(name, NUMBERS.get(name, "string")) for name in self.columns}
        shapes = shapely.orient_polygons(placed)
        return Features(
            CHANGE_LAYER, shapes, self.columns, dates.crs, kinds.coloured_by, kinds.colours, fields
        )


def trace_changes(
    areas: Iterable[tuple[Any, int]], evidence: Evidence, kinds: Kinds, dates: TwoDates, tidy: bool
) -> Changes:
    """From areas and their codes. Without `tidy`, each stays whole and keeps its pixels' edges."""
    parts: list[Any] = []
    columns: dict[str, list[Any]] = {name: [] for name in (*MEASURES, *kinds.columns)}
    for area, code in areas:
        for part in kinds.parts(area, evidence) if tidy else [area]:
            cover, pixels = evidence.cover(part), round(part.area)
            measured = {"pixels": pixels, "confidence": round(cover.probability / pixels, 4)}
            for name, value in (measured | kinds.attributes(cover, code)).items():
                columns[name].append(value)
            parts.append(part)
    shapes = traced = np.array(parts, object)
    if tidy and kinds.squares:
        shapes = apart_on(dates, [squared_on(dates, part) for part in parts])
    columns["area"] = ground_areas(shapes, dates).round(4).tolist()
    ids = list(range(1, len(parts) + 1))
    return Changes(shapes, traced, {"id": ids, **columns}, kinds.unchanged)


def squared_on(dates: TwoDates, shape: Any) -> Any:
    across, down = dates.metres or (1, 1)
    return squared(shape, down / across)


def apart_on(dates: TwoDates, shapes: Sequence[Any]) -> Any:
    return without_overlaps(shapes, shapely.box(0, 0, dates.width, dates.height))
