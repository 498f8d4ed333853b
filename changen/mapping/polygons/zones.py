"""`--zones`: totals for each of a user's districts."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from changen.common.errors import require, require_choice
from changen.common.files.typed_text import plain_name
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.labels.polygons.own_features import laid_over, read_features
from changen.mapping.polygons.areas import Parts, ground_areas
from changen.mapping.polygons.changes import Changes
from changen.mapping.polygons.evidence import Evidence
from changen.mapping.polygons.features import CHANGE_LAYER, FOOTPRINT_LAYER
from changen.mapping.polygons.footprints import Checked
from changen.mapping.polygons.kinds import Kinds

HINTS = ("zone", "district", "ward", "neighbo", "borough", "admin", "region", "parcel")
NAME_WORDS = ("name", "nom", "naam", "label", "title")


class Zones:
    def __init__(self, path: Path, layer: str | None, field: str | None, dates: TwoDates) -> None:
        found = read_features(path, layer, "--zones-layer", HINTS, (CHANGE_LAYER, FOOTPRINT_LAYER))
        assert found.whole is not None
        numbers, self.shapes = laid_over(found, dates.grid, path)
        require(
            len(self.shapes) > 0,
            f"No zone of {path} lies on {dates.name}. Check that they belong together, and that "
            "each states its coordinate system.",
        )
        names = _names(found.whole.columns, field, path) or [None] * len(found.whole.geometries)
        names = ["" if name is None else str(name).strip() for name in names]
        self.names = [names[at] or f"Zone {at + 1}" for at in numbers]
        self.elsewhere = len(set(found.whole.owners.tolist())) - len(numbers)
        self._dates, self._parts = dates, Parts(self.shapes)

    def totals(
        self, changes: Changes, checked: Checked | None, evidence: Evidence, kinds: Kinds
    ) -> list[dict[str, Any]]:
        """An area is shared among the zones that it crosses, and counted where its middle is."""
        kind_of = changes.columns["kind"]
        counts, areas = self._counts(changes.shapes, kind_of), Counter[tuple[int, str]]()
        numbers, zones, pieces = self._parts.shared_with(changes.shapes)
        for at, zone, area in zip(numbers, zones, ground_areas(pieces, self._dates), strict=True):
            areas[zone, kind_of[at]] += area
        seen = self._seen_shares(evidence)
        statuses = self._counts(checked.shapes, checked.statuses) if checked else None
        totals = []
        for zone, name in enumerate(self.names):
            by_kind = {
                kind: {"count": counts[zone, kind], "area": round(float(areas[zone, kind]), 2)}
                for kind in kinds.kinds
            }
            totals.append({"name": name, "seen_share": seen[zone], "kinds": by_kind})
            if checked and statuses is not None:
                totals[-1]["footprints"] = {one: statuses[zone, one] for one in checked.counts}
        return totals

    def _seen_shares(self, evidence: Evidence) -> list[float]:
        parts = self._parts
        seen = [evidence.cover(part).seen for part in parts.shapes]
        pixels = np.bincount(parts.owners, seen, len(self.shapes))
        return (pixels / shapely.area(self.shapes)).clip(max=1).round(4).tolist()

    def _counts(self, shapes: Any, values: list[str]) -> Counter[tuple[int, str]]:
        # Nudged, as a middle on the border of two zones would count in both.
        middles = shapely.transform(
            shapely.point_on_surface(shapes), lambda at: np.add(at, (1e-3, 3e-4))
        )
        return Counter((zone, values[at]) for at, zone in self._parts.holding(middles))


def _names(columns: dict[str, list[Any]], field: str | None, path: Path) -> list[Any] | None:
    """By default a field that is called a name, else the first of text, else the first."""
    plain = {plain_name(name): values for name, values in columns.items()}
    if field:
        require_choice(f"field of {path}", plain_name(field), plain)
        return plain[plain_name(field)]

    def rank(name: str) -> tuple[bool, ...]:
        is_text = any(isinstance(value, str) and value for value in plain[name])
        return is_text, name in NAME_WORDS, any(word in name for word in NAME_WORDS), name != "fid"

    return plain[max(plain, key=rank)] if plain else None
