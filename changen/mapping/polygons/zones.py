"""`--zones`: totals for each of a user's districts."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from changen.common.errors import require, require_choice
from changen.common.files.typed_text import plain_name
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.labels.polygons.placing import laid_over, read_features
from changen.mapping.polygons.areas import Parts, ground_areas
from changen.mapping.polygons.evidence import Evidence
from changen.mapping.polygons.features import CHANGE_LAYER, FOOTPRINT_LAYER
from changen.mapping.polygons.footprints import Checked
from changen.mapping.polygons.kinds import Changes, Kinds

HINTS = ("zone", "district", "ward", "neighbo", "borough", "admin", "region", "parcel")
NAME_WORDS = ("name", "nom", "naam", "label", "title")
OUTSIDE, REPEATED = -1, -2  # beside the zones' numbers: in none, and in each after the first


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
        self.field = _naming_field(found.whole.columns, field, path)
        names = found.whole.columns.get(self.field or "", [None] * len(found.whole.geometries))
        names = list(map(_as_name, names))
        self.names = [names[at] or f"Zone {at + 1}" for at in numbers]
        self.elsewhere = len(set(found.whole.owners.tolist())) - len(numbers)
        self._dates, self._parts = dates, Parts(self.shapes)

    def figures(
        self, changes: Changes, checked: Checked | None, evidence: Evidence, kinds: Kinds
    ) -> dict[str, Any]:
        """An area is shared among the zones that it crosses, and counted where its middle is.

        The zones and what lies outside them, less what is repeated, add up to the scene.
        """
        counts, areas = self._counts(changes.shapes, changes.columns["kind"]), self._areas(changes)
        statuses = self._counts(checked.shapes, checked.statuses) if checked else Counter()
        if checked:  # those that lie off the scene
            off_scene = Counter(checked.counts) - Counter(checked.statuses)
            statuses.update({(OUTSIDE, status): count for status, count in off_scene.items()})

        def totals(zone: int) -> dict[str, Any]:
            by_kind = {
                kind: {"count": counts[zone, kind], "area": max(0.0, round(areas[zone, kind], 2))}
                for kind in kinds.kinds
            }
            by_status = {one: statuses[zone, one] for one in checked.counts} if checked else {}
            return {"kinds": by_kind} | ({"footprints": by_status} if checked else {})

        seen = self._seen_shares(evidence)
        return {
            "zones": [
                {"name": name, "seen_share": seen[zone]} | totals(zone)
                for zone, name in enumerate(self.names)
            ],
            "zones_outside": totals(OUTSIDE),
            "zones_repeated": totals(REPEATED),
            "zones_elsewhere": self.elsewhere,
            "zone_field": self.field,
        }

    def _areas(self, changes: Changes) -> dict[tuple[int, str], float]:
        kind_of, areas = changes.columns["kind"], defaultdict[tuple[int, str], float](float)

        def add(zones: Iterable[int], numbers: Iterable[int], amounts: Any) -> None:
            for zone, at, amount in zip(zones, numbers, amounts.tolist(), strict=False):
                areas[zone, kind_of[at]] += amount

        numbers, zones, pieces = self._parts.shared_with(changes.shapes)
        shares = ground_areas(pieces, self._dates)
        add(zones, numbers, shares)
        summed = np.bincount(numbers, shares, len(kind_of)).astype(float)
        in_several = np.bincount(np.unique([numbers, zones], axis=1)[0], minlength=len(kind_of)) > 1
        grouped = defaultdict(list)
        for at, piece in zip(
            numbers[in_several[numbers]], pieces[in_several[numbers]], strict=True
        ):
            grouped[at].append(piece)
        inside, unions = summed.copy(), [shapely.union_all(one) for one in grouped.values()]
        inside[list(grouped)] = ground_areas(np.array(unions, object), self._dates)
        add(repeat(OUTSIDE), range(len(kind_of)), changes.columns["area"] - inside)
        add(repeat(REPEATED), range(len(kind_of)), summed - inside)
        return areas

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
        held = self._parts.holding(middles)
        counts, times = (
            Counter((zone, values[at]) for at, zone in held),
            Counter(at for at, _ in held),
        )
        for at, value in enumerate(values):
            counts[REPEATED if times[at] else OUTSIDE, value] += abs(times[at] - 1)
        return counts


def _as_name(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _naming_field(columns: dict[str, list[Any]], field: str | None, path: Path) -> str | None:
    """By default one that tells most zones apart, and among those one that is called a name."""
    if field:
        plain = {plain_name(name): name for name in columns}
        require_choice(f"field of {path}", plain_name(field), plain)
        return plain[plain_name(field)]
    distinct = {name: len(set(map(_as_name, one)) - {""}) for name, one in columns.items()}

    def rank(name: str) -> tuple[int, ...]:
        plain, values = plain_name(name), columns[name]
        stem, level = re.findall(r"(.*?)_?(\d*)$", plain, re.DOTALL)[0]
        is_telling = 2 * distinct[name] > max(distinct.values())
        is_text = any(isinstance(value, str) and value for value in values)
        is_name = stem in NAME_WORDS, any(word in plain for word in NAME_WORDS)
        is_measure = any(isinstance(value, float) and value % 1 > 0 for value in values)
        # GADM numbers its levels from the country down: NAME_1, NAME_2, NAME_3.
        depth = int(level[:9] or 0) * is_name[1]
        return not is_measure, is_telling, is_text, *is_name, distinct[name], plain != "fid", depth

    return max(columns, key=rank, default=None)
