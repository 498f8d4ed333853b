"""From a change map to polygons, statuses, and the figures of `--json` and the report."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely
from rasterio.warp import transform

from changen.common.class_names import INTACT
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.labels.polygons.layers import DEGREES
from changen.imagery.rasters.georeferencing import apply
from changen.mapping.polygons.evidence import Evidence, traced_in_file
from changen.mapping.polygons.footprints import Checked, Footprints
from changen.mapping.polygons.kinds import Changes, Kinds, LandCoverKinds, trace_changes
from changen.mapping.polygons.review import ACCEPTED, REJECTED, Review, Scene, Verdict
from changen.mapping.polygons.zones import Zones

LARGEST, HECTARE = 12, 10_000


@dataclass(frozen=True)
class Reviewed:
    found: Changes  # by the detector
    verdicts: dict[int, Verdict]  # on some of those

    @property
    def rejected(self) -> list[int]:
        return [at for at, one in self.verdicts.items() if one.verdict == REJECTED]

    def corrected(self) -> Changes:
        """Rejected damage leaves an intact building, and any other rejected change nothing."""
        found, rejected = self.found, set(self.rejected)
        numbers = [at for at in range(len(found.shapes)) if found.unchanged or at not in rejected]
        kept = found.only(numbers)
        kept.columns["review"] = [
            self.verdicts[at].verdict if at in self.verdicts else None for at in numbers
        ]
        for at in rejected if found.unchanged else ():
            kept.columns["kind"][at], kept.columns["grade"][at] = found.unchanged, INTACT
        return kept

    def counts(self, given: int) -> dict[str, int]:
        counts, kinds = (
            Counter(one.verdict for one in self.verdicts.values()),
            self.found.columns["kind"],
        )
        return {
            ACCEPTED: counts[ACCEPTED],
            REJECTED: counts[REJECTED],
            "unreviewed": len(kinds) - kinds.count(self.found.unchanged) - len(self.verdicts),
            "unmatched": given - len(self.verdicts),
        }


@dataclass(frozen=True)
class Answers:
    reviewed: Reviewed
    changes: Changes  # as any review has corrected them
    checked: Checked | None
    figures: dict[str, Any]


@dataclass(frozen=True)
class Analysis:
    """What the user wants to know of a map."""

    kinds: Kinds
    tidy: bool = True  # whether buildings are split and squared
    footprints: Footprints | None = None
    zones: Zones | None = None
    review: Review | None = None
    scene: Scene | None = None  # for the reviews that a report saves

    @property
    def layers(self) -> set[str]:
        """The rasters that the answers are read from."""
        needs = {
            "classes": self.kinds.classes,
            "standing": self.footprints,
            "changed": self.review,
        }
        needed = (role for role, is_needed in needs.items() if is_needed)
        return {self.kinds.traced_from, "probability", *needed}

    def trace(self, rasters: dict[str, Path], dates: TwoDates) -> Reviewed:
        kinds = self.kinds
        with self._opened(rasters, dates) as (files, evidence):
            areas = traced_in_file(files[kinds.traced_from], dates.islands())
            found = trace_changes(areas, evidence, kinds, dates, self.tidy)
        if not self.review:
            return Reviewed(found, {})
        whats = [{name: row[name] for name in kinds.columns} for row in found.rows()]
        verdicts, given = self.review.matches(found.shapes, whats), len(self.review.verdicts)
        if len(verdicts) < given:
            dates.note(
                f"Verdicts of {self.review.path.name} that fit no change of this run, and are not "
                f"used: {given - len(verdicts):,} of {given:,}. Was it made with another detector?",
                logging.WARNING,
            )
        return Reviewed(found, verdicts)

    def answer(
        self, reviewed: Reviewed, rasters: dict[str, Path], dates: TwoDates, seen: float
    ) -> Answers:
        """The rasters no longer mark what was rejected. `seen` is the area that has data."""
        changes = reviewed.corrected() if self.review else reviewed.found
        checked, figures = None, _change_figures(changes, self.kinds, dates, seen)
        if self.review:
            figures["review"] = reviewed.counts(len(self.review.verdicts))
        with self._opened(rasters, dates) as (files, evidence):
            if self.footprints:
                standing = traced_in_file(files["standing"], dates.islands())
                checked = self.footprints.check(changes, standing, evidence, self.kinds)
                figures["footprints"] = checked.counts
            if self.zones:
                figures |= self.zones.figures(changes, checked, evidence, self.kinds)
        return Answers(reviewed, changes, checked, figures)

    @contextmanager
    def _opened(
        self, rasters: dict[str, Path], dates: TwoDates
    ) -> Iterator[tuple[dict[str, Any], Evidence]]:
        with ExitStack() as stack:
            files = {
                role: stack.enter_context(rasterio.open(rasters[role])) for role in self.layers
            }
            yield files, Evidence(files["probability"], files.get("classes"), dates.islands())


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
    placed = places(changes.shapes[largest], dates)
    return {
        "area_unit": "m2" if dates.metres else "px",
        "area_seen": round(seen, 2),
        "land_cover": isinstance(kinds, LandCoverKinds),
        "kinds": {kind: _total(areas) for kind, areas in by_kind.items()},
        "transitions": transitions,
        "largest": [
            row | {name: values[at] for name, values in placed.items()}
            for at, row in enumerate(changes.rows(largest))
        ],
    }


def _total(areas: list[float]) -> dict[str, Any]:
    return {"count": len(areas), "area": round(float(sum(areas)), 2)}


def places(shapes: Any, dates: TwoDates) -> dict[str, list[float]]:
    """Of a point within each shape."""
    x, y = shapely.get_coordinates(shapely.point_on_surface(shapes)).T
    found = {"column": x.astype(int), "row": y.astype(int)}
    if dates.crs and len(x):
        east, north = np.array(transform(dates.crs, DEGREES, *apply(dates.grid.transform, x, y)))
        found |= {"longitude": ((east + 180) % 360 - 180).round(6), "latitude": north.round(6)}
    return {name: values.tolist() for name, values in found.items()}
