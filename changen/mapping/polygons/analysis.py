"""From a change map to polygons, statuses, and the figures of `--json` and the report."""

from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import rasterio
import shapely
from rasterio.warp import transform

from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.labels.polygons.layers import DEGREES
from changen.imagery.rasters.georeferencing import apply
from changen.mapping.polygons.changes import Changes, trace_changes
from changen.mapping.polygons.evidence import Evidence, traced_in_files
from changen.mapping.polygons.footprints import Checked, Footprints
from changen.mapping.polygons.kinds import Kinds
from changen.mapping.polygons.zones import Zones

LARGEST, HECTARE = 12, 10_000


@dataclass(frozen=True)
class Answers:
    changes: Changes
    checked: Checked | None
    figures: dict[str, Any]


@dataclass(frozen=True)
class Analysis:
    """What the user wants to know of a map."""

    kinds: Kinds
    tidy: bool = True  # whether buildings are split and squared
    footprints: Footprints | None = None
    zones: Zones | None = None

    @property
    def layers(self) -> set[str]:
        """The rasters that the answers are read from."""
        needs = {
            "classes": self.kinds.classes,
            "codes": self.kinds.has_codes,
            "standing": self.footprints,
        }
        needed = (role for role, is_needed in needs.items() if is_needed)
        return {self.kinds.traced_from, "probability", *needed}

    def answer(self, rasters: dict[str, Path], dates: TwoDates, seen: float) -> Answers:
        """`seen` is the area that has data."""
        with ExitStack() as stack:
            files = {
                role: stack.enter_context(rasterio.open(rasters[role])) for role in self.layers
            }
            islands, marked = dates.islands(), files[self.kinds.traced_from]
            evidence = Evidence(files["probability"], files.get("classes"), islands)
            areas = traced_in_files(files.get("codes", marked), marked, islands)
            changes = trace_changes(areas, evidence, self.kinds, dates, self.tidy)
            checked, figures = None, _change_figures(changes, self.kinds, dates, seen)
            if self.footprints:
                roofs = traced_in_files(files["standing"], files["standing"], islands)
                standing = (area for area, _ in roofs)
                checked = self.footprints.check(changes, standing, evidence, self.kinds)
                figures["footprints"] = checked.counts
            if self.zones:
                figures["zones"] = self.zones.totals(changes, checked, evidence, self.kinds)
                figures["zones_elsewhere"] = self.zones.elsewhere
        return Answers(changes, checked, figures)


def _change_figures(changes: Changes, kinds: Kinds, dates: TwoDates, seen: float) -> dict[str, Any]:
    by_kind: dict[str, list[float]] = {kind: [] for kind in kinds.kinds}
    by_transition = defaultdict(list)
    for row in changes.rows():
        by_kind[row["kind"]].append(row["area"])
        if transition := kinds.transition(row):
            by_transition[transition].append(row["area"])
    transitions = [
        {"from": before, "to": after}
        | _total(areas)
        | ({"hectares": round(sum(areas) / HECTARE, 4)} if dates.metres else {})
        for (before, after), areas in sorted(by_transition.items(), key=lambda one: -sum(one[1]))
    ]
    largest = changes.largest(LARGEST)
    return {
        "area_unit": "m2" if dates.metres else "px",
        "area_seen": round(seen, 2),
        "kinds": {kind: _total(areas) for kind, areas in by_kind.items()},
        "transitions": transitions,
        "largest": [
            row | _place(shape, dates)
            for row, shape in zip(changes.rows(largest), changes.shapes[largest], strict=True)
        ],
    }


def _total(areas: list[float]) -> dict[str, Any]:
    return {"count": len(areas), "area": round(float(sum(areas)), 2)}


def _place(shape: Any, dates: TwoDates) -> dict[str, float]:
    x, y = shapely.get_coordinates(shape.point_on_surface()).T
    place = {"column": int(x[0]), "row": int(y[0])}
    if not dates.crs:
        return dict(place)
    [east], [north] = transform(dates.crs, DEGREES, *apply(dates.grid.transform, x, y))
    return place | {"longitude": round((east + 180) % 360 - 180, 6), "latitude": round(north, 6)}
