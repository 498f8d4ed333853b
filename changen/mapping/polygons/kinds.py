"""Changed areas as polygons, each with its size, its confidence and its kind."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, ClassVar

import numpy as np
import pyarrow
import shapely
from numpy.typing import NDArray

from changen.common.class_names import (
    DAMAGE_CLASSES,
    DESTROYED,
    GRADES,
    INTACT,
    MAJOR,
    MINOR,
    family,
    is_graded,
)
from changen.common.palette import Colour, class_colour
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.rasters.georeferencing import apply
from changen.mapping.polygons.areas import ground_areas
from changen.mapping.polygons.evidence import Cover, Crop, Evidence, traced
from changen.mapping.polygons.features import CHANGE_LAYER, Features
from changen.mapping.polygons.outlines import (
    split_at_necks,
    split_between,
    squared,
    without_overlaps,
)
from changen.mapping.polygons.patches import Patches

BUILT, DEMOLISHED, CHANGED = "built", "demolished", "changed"
# They differ in lightness too, for those who cannot tell red from green.
KIND_COLOURS: dict[str, Colour] = {
    BUILT: (0, 215, 255),
    DEMOLISHED: (255, 40, 40),
    CHANGED: (255, 205, 0),
}
# For the classes whose own colour is too grey to be seen on an image.
SPARE_COLOURS: list[Colour] = [(255, 60, 220), (255, 235, 0), (150, 90, 255), (0, 240, 240)]
UNKNOWN_COLOUR: Colour = (255, 170, 190)
LEAST_CHROMA = 70
LEAD = 2  # an object is of one date if it covers so many times as much then
LEAST_SIDE_SHARE, LEAST_SIDE_PIXELS = 0.25, 64  # for a new object beside a demolished one
UNKNOWN = "unknown"
# The share of a polygon that names it. Marked change reaches well past the edge of a roof.
CLASS_SHARE, BUILDING_SHARE = 0.5, 0.35
MEASURES = ("area", "pixels", "confidence")
NUMBERS = dict.fromkeys(("id", "pixels", "grade"), "int64") | dict.fromkeys(
    ("area", "confidence"), "float64"
)


class Kinds:
    """For a detector that finds change alone. Subclasses know classes."""

    columns: ClassVar[tuple[str, ...]] = ("kind",)  # the keys of `attributes`
    coloured_by: ClassVar[str] = "kind"
    traced_from: ClassVar[str] = "changed"  # the raster whose areas it describes
    unchanged: ClassVar[str | None] = None  # the kind that is no change, if areas may have one

    def __init__(self, classes: Sequence[str] = ()) -> None:
        self.classes = tuple(classes)
        self.kinds = list(KIND_COLOURS) if classes else [CHANGED]
        self.colours = dict(KIND_COLOURS) if classes else {CHANGED: KIND_COLOURS[DEMOLISHED]}
        buildings = [value for value, name in enumerate(classes) if family(name) == "building"]
        self.has_buildings = bool(buildings)
        # The class of which users may have footprints.
        self.object_id = 1 if len(classes) == 2 else next(iter(buildings), None)
        self.squares = False  # whether its changed areas are buildings

    def parts(self, area: Any, evidence: Evidence) -> Iterator[Any]:
        """The things that one changed area holds, each along its pixels' edges."""
        yield area

    def attributes(self, cover: Cover) -> dict[str, Any]:
        return {"kind": CHANGED}

    def transition(self, attributes: Mapping[str, Any]) -> tuple[str, str] | None:
        """The classes from and to which the ground has changed."""
        return None

    def legend(self, values: Iterable[str] = ()) -> dict[str, Colour]:
        """For a map whose polygons have these `values` of `coloured_by`."""
        return self.colours


class ObjectKinds(Kinds):
    """For one class on a background: its head tells on which date the object stands."""

    def __init__(self, classes: Sequence[str]) -> None:
        super().__init__(classes)
        self.squares = self.has_buildings

    def parts(self, area: Any, evidence: Evidence) -> Iterator[Any]:
        if (crop := evidence.crop(area)) is None or crop.classes is None:
            yield area
            return
        for side in self._sides(crop):
            ids = split_at_necks(side, crop.probability) if self.has_buildings else side
            if side is crop.inside and ids.max() == 1:
                yield area
                return
            yield from (shape for shape, _ in traced(ids.astype(np.int32), side, *crop.window[:2]))

    def attributes(self, cover: Cover) -> dict[str, Any]:
        before, after = cover.share_of(1)
        is_built, is_demolished = after > LEAD * before, before > LEAD * after
        return {"kind": BUILT if is_built else DEMOLISHED if is_demolished else CHANGED}

    def transition(self, attributes: Mapping[str, Any]) -> tuple[str, str]:
        ground, thing = self.classes
        kind = attributes["kind"]
        return ground if kind == BUILT else thing, ground if kind == DEMOLISHED else thing

    def _sides(self, crop: Crop) -> list[Any]:
        """What was built is parted from what was demolished, unless they share much ground."""
        assert crop.classes is not None
        before, after = (crop.classes == 1) & crop.inside
        gone, new = before & ~after, after & ~before
        least = max(LEAST_SIDE_PIXELS, LEAST_SIDE_SHARE * crop.inside.sum())
        if min(gone.sum(), new.sum()) >= least > (before & after).sum():
            return split_between(crop.inside, gone, new)
        return [crop.inside]


class LandCoverKinds(Kinds):
    """For several classes: each area has one class on each date, which may be `unknown`."""

    columns, coloured_by = ("kind", "from", "to"), "to"

    def __init__(self, classes: Sequence[str]) -> None:
        super().__init__(classes)
        self.colours = {name: class_colour(value, name) for value, name in enumerate(classes)}
        greys = [name for name, one in self.colours.items() if max(one) - min(one) < LEAST_CHROMA]
        self.colours |= zip((one for one in greys if one != UNKNOWN), cycle(SPARE_COLOURS))
        self.colours[UNKNOWN] = UNKNOWN_COLOUR
        self.kinds = self.kinds if self.has_buildings else [CHANGED]
        families, groups = [family(name) for name in (UNKNOWN, *classes)], np.zeros(256, np.uint8)
        groups[: len(classes)] = [families.index(one) for one in families[1:]]
        self._patches = Patches(groups, self.object_id)

    def parts(self, area: Any, evidence: Evidence) -> Iterator[Any]:
        return (shape for shape, _ in self._patches(area, evidence))

    def attributes(self, cover: Cover) -> dict[str, Any]:
        shares = cover.classes[:, : len(self.classes)] / max(1, cover.seen)
        before, after = map(self._class_of, shares)
        kind = CHANGED
        if self.object_id is not None and before != after:
            was, now = cover.share_of(self.object_id)
            if after == self.object_id and (before is not None or now > LEAD * was):
                kind = BUILT
            elif before == self.object_id and (after is not None or was > LEAD * now):
                kind = DEMOLISHED
        names = (UNKNOWN if one is None else self.classes[one] for one in (before, after))
        return {"kind": kind, **dict(zip(("from", "to"), names, strict=True))}

    def _class_of(self, shares: NDArray[np.float64]) -> int | None:
        commonest = int(shares.argmax())
        least = BUILDING_SHARE if commonest == self.object_id else CLASS_SHARE
        return commonest if shares[commonest] >= least else None

    def transition(self, attributes: Mapping[str, Any]) -> tuple[str, str]:
        return attributes["from"], attributes["to"]

    def legend(self, values: Iterable[str] = ()) -> dict[str, Colour]:
        used = set(values)
        return {f"to {name}": colour for name, colour in self.colours.items() if name in used}


class DamageKinds(Kinds):
    """Its areas are the buildings, and not the change, so that intact ones are counted too."""

    columns, traced_from, unchanged = ("kind", "grade"), "buildings", DAMAGE_CLASSES[INTACT]

    def __init__(self, classes: Sequence[str]) -> None:
        super().__init__(classes)
        self.colours = {classes[grade]: class_colour(grade, classes[grade]) for grade in GRADES}
        self.kinds = list(self.colours)
        self.object_id, self.has_buildings, self.squares = INTACT, True, True

    def parts(self, area: Any, evidence: Evidence) -> Iterator[Any]:
        if (crop := evidence.crop(area)) is None:
            yield area
            return
        ids = split_at_necks(crop.inside).astype(np.int32)
        yield from (shape for shape, _ in traced(ids, crop.inside, *crop.window[:2]))

    def attributes(self, cover: Cover) -> dict[str, Any]:
        """It is damaged if half of its pixels are, and then has their commonest grade.

        Its confidence is the share of its pixels that agree. A tie goes to the worse grade.
        """
        votes = cover.classes[1]
        is_damaged = 2 * votes[MINOR : DESTROYED + 1].sum() >= max(1, cover.seen - votes[0])
        grade = max(DESTROYED, MAJOR, MINOR, key=lambda one: votes[one]) if is_damaged else INTACT
        agreeing = round(int(votes[grade]) / max(1, cover.seen), 4)
        return {"kind": self.classes[grade], "grade": grade, "confidence": agreeing}


def kinds_of(classes: Sequence[str]) -> Kinds:
    if is_graded(classes):
        return DamageKinds(classes)
    if len(classes) > 2:
        return LandCoverKinds(classes)
    return ObjectKinds(classes) if len(classes) == 2 else Kinds()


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
    areas: Iterable[Any], evidence: Evidence, kinds: Kinds, dates: TwoDates, tidy: bool
) -> Changes:
    """Without `tidy`, each area stays whole and keeps its pixels' edges."""
    parts: list[Any] = []
    columns: dict[str, list[Any]] = {name: [] for name in (*MEASURES, *kinds.columns)}
    for area in areas:
        for part in kinds.parts(area, evidence) if tidy else [area]:
            cover, pixels = evidence.cover(part), round(part.area)
            measured = {"pixels": pixels, "confidence": round(cover.probability / pixels, 4)}
            for name, value in (measured | kinds.attributes(cover)).items():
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
