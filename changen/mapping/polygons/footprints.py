"""`--footprints`: which of a user's buildings still stand, and which the file lacks."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import pyarrow
import shapely
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.features import rasterize

from changen.common.class_names import is_graded
from changen.common.errors import require
from changen.common.palette import Colour
from changen.common.progress import counted
from changen.common.randomness import evenly_spaced
from changen.common.tiles import IGNORE, Region, Window
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.labels.polygons.layers import as_multipolygons, unused
from changen.imagery.labels.polygons.placing import laid_over, off_image, read_features, system_of
from changen.mapping.polygons.areas import Parts
from changen.mapping.polygons.evidence import Cover, Evidence, traced, unlike_roofs
from changen.mapping.polygons.features import CHANGE_LAYER, FOOTPRINT_LAYER, Features
from changen.mapping.polygons.kinds import BUILT, CHANGED, Changes, Kinds, apart_on, squared_on
from changen.mapping.polygons.outlines import split_at_necks

REACH_METRES, REACH_STEPS = 15, 32  # the largest offset, and the most steps that it is sought in
NEIGHBOURS, MEASURED = 64, 32  # at most so many footprints move together, by so many of them
YARD, YARD_WEIGHT = 3, 0.5  # the steps around a footprint, in which a roof counts against a fit
SIDES = (4, 256)  # in steps, of the footprints that tell an offset
DISTANCE_COST = 0.04  # of the whole reach, so that the nearest of like houses is taken
LEAST_GAIN, LEAST_FIT = 0.1, 0.35
LEAST_WINNERS, LEAST_WINNING_SHARE, WINNERS_A_LOSER = 3, 0.25, 3
STANDING, DOUBTFUL, GONE, UNSEEN, UNMAPPED = "standing", "doubtful", "gone", "unseen", "unmapped"
# None is a colour of changes, or an old house that is unmapped would look newly built.
STATUS_COLOURS: dict[str, Colour] = {
    STANDING: (235, 235, 235),
    DOUBTFUL: (255, 175, 215),
    GONE: (235, 0, 200),
    CHANGED: (255, 130, 0),
    UNSEEN: (150, 110, 220),
    UNMAPPED: (120, 255, 60),
}
# Shares of a footprint. They are low, as roofs lean away from footprints, and trees hang over them.
LEAST_SEEN, LEAST_ROOF, LEAST_CHANGED = 0.5, 0.2, 0.25
SAME_BUILDING = 0.5  # the share of a new building that footprints cover, if they are its own
WALL_REACH, LEAST_SHARED_WALL = 1.5, 0.2  # pixels, and the share of an extension's outline
LEAST_UNMAPPED_AREA, LEAST_UNMAPPED_PIXELS = 20, 40  # square metres, and pixels


def reach_of(metres: tuple[float, float] | None) -> int:
    """In pixels."""
    return int(np.ceil(REACH_METRES / min(metres))) if metres else REACH_STEPS


def footprint_offsets(
    shapes: Any, roofs_in: Callable[[Window], Region], reach: int
) -> NDArray[np.float64]:
    """(shapes, 2): the pixels right and down that take each to its building.

    Neighbours move together, as a lone footprint that moves would always find some roof.
    """
    step, offsets = -(-reach // REACH_STEPS), np.zeros((len(shapes), 2))
    bounds = shapely.bounds(shapes)
    sides = (bounds[:, 2:] - bounds[:, :2]).max(axis=1) / step
    is_telling = (sides >= SIDES[0]) & (sides <= SIDES[1])
    for group in _neighbourhoods(np.arange(len(shapes)), bounds[:, :2]):
        measured = evenly_spaced(group[is_telling[group]].tolist(), MEASURED)
        if len(measured) >= LEAST_WINNERS:
            fits = np.array([_fits(shapes[at], roofs_in, reach // step, step) for at in measured])
            offsets[group] = step * _agreed_offset(fits)
    return offsets


def _neighbourhoods(numbers: NDArray[Any], places: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Halved across their longer side, at the widest gap near the middle."""
    along = places[numbers, np.ptp(places[numbers], axis=0).argmax()]
    numbers, quarter = numbers[np.argsort(along, kind="stable")], len(numbers) // 4
    if len(numbers) <= NEIGHBOURS:
        yield numbers
        return
    cut = quarter + 1 + np.diff(np.sort(along)[quarter:-quarter]).argmax()
    for half in numbers[:cut], numbers[cut:]:
        yield from _neighbourhoods(half, places)


def _fits(shape: Any, roofs_in: Callable[[Window], Region], reach: int, step: int) -> Any:
    """For each offset: the share of the footprint that is roof, less a part of its yard's."""
    left, top, right, bottom = shape.bounds
    x, y = int(left) - YARD * step, int(top) - YARD * step
    width, height = int(right - x) // step + YARD + 1, int(bottom - y) // step + YARD + 1
    inside = rasterize(
        [shape], (height, width), transform=Affine(step, 0, x, 0, step, y), dtype="uint8"
    )
    yard = cv2.dilate(inside, np.ones((2 * YARD + 1,) * 2, np.uint8)) - inside
    weights = inside / max(1, inside.sum()) - YARD_WEIGHT * yard / max(1, yard.sum())
    around = Window(
        x - reach * step, y - reach * step, (width + 2 * reach) * step, (height + 2 * reach) * step
    )
    roofs = roofs_in(around)[step // 2 :: step, step // 2 :: step]
    return cv2.matchTemplate(roofs.astype(np.float32), weights.astype(np.float32), cv2.TM_CCORR)


def _agreed_offset(fits: NDArray[np.float32]) -> NDArray[Any]:
    """The best for all, if it takes many footprints onto a roof and few off one. Else none."""
    reach = fits.shape[1] // 2
    distances = np.hypot(*np.indices(fits.shape[1:]) - reach) / max(1, reach)
    y, x = np.unravel_index((fits.mean(0) - DISTANCE_COST * distances).argmax(), distances.shape)
    gains = fits[:, y, x] - fits[:, reach, reach]
    winners = np.count_nonzero((gains > LEAST_GAIN) & (fits[:, y, x] > LEAST_FIT))
    losers = int(np.count_nonzero(gains < -LEAST_GAIN))
    needed = max(LEAST_WINNERS, LEAST_WINNING_SHARE * len(fits), WINNERS_A_LOSER * losers)
    return np.array([x - reach, y - reach]) * (int(winners) >= needed)


class Verdict(NamedTuple):
    status: str
    seen_before: float | None = None  # the share of the footprint in which a building is found
    seen_after: float | None = None


@dataclass(frozen=True)
class Checked:
    features: Features  # all of the user's, and then the unmapped
    shapes: Any  # of those that lie on the scene, in its pixels, and moved onto their buildings
    statuses: list[str]  # of these
    is_empty: Any  # for each: whether it is unseen though the images show its ground
    counts: dict[str, int]  # of all, for every status that the detector can give


class Footprints:
    def __init__(self, path: Path, layer: str | None, dates: TwoDates, register: bool) -> None:
        hints, ours = ("build", "footprint", "house"), (CHANGE_LAYER, FOOTPRINT_LAYER)
        self._layer = read_features(path, layer, "--footprints-layer", hints, ours)
        self._dates, self._reach = dates, reach_of(dates.metres) if register else 0
        self._numbers, self._shapes = laid_over(self._layer, dates.grid, path, self._reach)
        self._frame = shapely.box(0, 0, dates.width, dates.height)
        require(
            bool(shapely.intersects(self._shapes, self._frame).any()),
            f"No footprint of {path} lies on {dates.name}. Check that they belong together, and "
            "that each states its coordinate system.",
        )

    def check(
        self, changes: Changes, standing: Iterable[Any], evidence: Evidence, kinds: Kinds
    ) -> Checked:
        """`standing` are the areas of the later date's buildings."""
        assert kinds.object_id is not None
        graded = is_graded(kinds.classes)
        shapes = self._registered(evidence, kinds) if self._reach else self._shapes
        on_scene = shapely.intersects(shapes, self._frame)
        numbers, shapes = self._numbers[on_scene], shapes[on_scene]
        index = shapely.STRtree(shapes)
        altered, extensions = _altered(changes, index)
        verdicts, unchanged = [Verdict(UNSEEN)] * len(shapes), []
        # From top to bottom, so that the rasters are read once.
        for at in np.argsort(shapely.bounds(shapes)[:, 1]).tolist():
            if (cover := evidence.cover(shapes[at])).seen < max(1, LEAST_SEEN * shapes[at].area):
                continue
            verdicts[at] = (
                _grade(cover, kinds) if graded else _verdict(cover, kinds.object_id, at in altered)
            )
            if verdicts[at].status == STANDING and cover.changed < LEAST_CHANGED * cover.seen:
                unchanged.append(at)
        for at in compress(unchanged, unlike_roofs(shapes[unchanged], self._dates)):
            verdicts[at] = verdicts[at]._replace(status=DOUBTFUL)
        unmapped = list(self._unmapped(standing, index, extensions, evidence, kinds))
        added = apart_on(self._dates, [shape for shape, _ in unmapped])
        new = [verdict for _, verdict in unmapped]
        unknown = {status: STATUS_COLOURS[status] for status in (UNSEEN, UNMAPPED)}
        colours = kinds.colours | unknown if graded else STATUS_COLOURS
        features = self._features(dict(zip(numbers, verdicts, strict=True)), added, new, colours)
        counts = Counter(features.columns[features.coloured_by])
        return Checked(
            features,
            np.concatenate([shapes, added]),
            [verdict.status for verdict in verdicts + new],
            np.array(
                [one.status == UNSEEN and one.seen_before is not None for one in verdicts + new],
                bool,
            ),
            {status: counts[status] for status in colours},
        )

    def _registered(self, evidence: Evidence, kinds: Kinds) -> Any:
        def roofs_in(window: Window) -> Region:
            classes = evidence.classes_in(window)
            if is_graded(kinds.classes):
                return (classes[0] > 0) & (classes[0] != IGNORE)
            return (classes == kinds.object_id).any(axis=0)

        offsets = footprint_offsets(self._shapes, roofs_in, self._reach)
        if len(moved := offsets[offsets.any(axis=1)]):
            self._dates.note(
                f"{counted(len(moved), 'footprint')} are offset from their buildings, typically by "
                f"{self._dates.distance(*np.median(np.abs(moved), axis=0))}, and are checked where "
                "those stand."
            )
        each_point = np.repeat(offsets, shapely.get_num_coordinates(self._shapes), axis=0)
        return shapely.transform(self._shapes, lambda points: points + each_point)

    def _unmapped(
        self, standing: Iterable[Any], index: Any, extensions: Any, evidence: Evidence, kinds: Kinds
    ) -> Iterator[tuple[Any, Verdict]]:
        assert kinds.object_id is not None
        least = max(
            LEAST_UNMAPPED_PIXELS, LEAST_UNMAPPED_AREA / np.prod(self._dates.metres or np.inf)
        )
        for area in standing:
            if area.area < least or _covered_share(area, index) > 0.9:
                continue
            parts = [area]
            if kinds.has_buildings and (crop := evidence.crop(area)):
                ids = split_at_necks(crop.inside).astype(np.int32)
                parts = [shape for shape, _ in traced(ids, crop.inside, *crop.window[:2])]
            for part in parts:
                known = _covered_share(part, index) + _covered_share(part, extensions)
                if part.area < least or known >= LEAST_ROOF:
                    continue
                cover = evidence.cover(part)
                before, after = cover.share_of(kinds.object_id)
                # One sighting is not enough: it stood there before, or it is found as a change.
                if before + cover.changed / cover.seen >= SAME_BUILDING:
                    shape = squared_on(self._dates, part) if kinds.has_buildings else part
                    yield shape, Verdict(UNMAPPED, round(before, 2), round(after, 2))

    def _features(
        self,
        verdicts: dict[int, Verdict],
        added: Any,
        new: list[Verdict],
        colours: dict[str, Colour],
    ) -> Features:
        """The user's as they were, and then the `added` shapes with their `new` verdicts."""
        layer, grid, whole = self._layer, self._dates.grid, self._layer.whole
        assert whole is not None
        rows = [verdicts.get(at, Verdict(UNSEEN)) for at in range(len(whole.geometries))] + new
        columns = {name: values + [None] * len(new) for name, values in whole.columns.items()}
        status, *shares = names = [unused(name, columns, "changen_") for name in Verdict._fields]
        columns |= dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
        fields = {**whole.fields, **{name: pyarrow.field(name, "float64") for name in shares}}
        placed = shapely.orient_polygons(off_image(layer, grid, added)) if new else added
        shapes = np.concatenate([whole.geometries, _typed_like(placed, whole.geometries)])
        crs = system_of(layer, grid)
        crs = whole.stated_crs if layer.is_on_earth and whole.stated_crs else crs
        return Features(
            FOOTPRINT_LAYER,
            shapes,
            columns,
            crs,
            status,
            colours,
            fields,
            whole.wkb,
            whole.id_column,
        )


def _typed_like(polygons: Any, others: Any) -> Any:
    """So that a layer of multipolygons, or with heights, keeps its one type."""
    if (shapely.get_type_id(others) == shapely.GeometryType.MULTIPOLYGON).any():
        polygons = as_multipolygons(polygons)
    return shapely.force_3d(polygons) if shapely.has_z(others).any() else polygons


def _altered(changes: Changes, index: Any) -> tuple[set[int], Any]:
    """The footprints whose building is no longer the same, and an index of their extensions."""
    footprints, shared = index.geometries, Counter[tuple[int, int]]()
    for change, at, piece in zip(*Parts(footprints).shared_with(changes.shapes), strict=True):
        shared[change, at] += piece.area
    built = np.flatnonzero(np.array(changes.columns["kind"], object) == BUILT).tolist()
    # Where the file is newer than the earlier image, it has the new building.
    mapped = {one for one in built if _covered_share(changes.shapes[one], index) >= SAME_BUILDING}
    altered = {
        at
        for (change, at), area in shared.items()
        if change not in mapped and area >= LEAST_CHANGED * footprints[at].area
    }
    extensions = []
    for shape in changes.shapes[[one for one in built if one not in mapped]]:
        for at in index.query(shape, "dwithin", WALL_REACH).tolist():
            if shape.area < footprints[at].area:
                wall = shape.boundary.intersection(footprints[at].buffer(WALL_REACH)).length
                if wall >= LEAST_SHARED_WALL * shape.length:
                    extensions.append(shape)
                    altered.add(at)
    return altered, shapely.STRtree(extensions)


def _covered_share(shape: Any, index: Any) -> float:
    near = index.geometries[index.query(shape, "intersects")]
    return shape.intersection(shapely.union_all(near)).area / shape.area if len(near) else 0.0


def _grade(cover: Cover, kinds: Kinds) -> Verdict:
    """A damage detector looks for buildings on the earlier date alone."""
    found = 1 - cover.share_of(0)[0]
    status = kinds.attributes(cover)["kind"] if found >= LEAST_ROOF else UNSEEN
    return Verdict(status, round(found, 2))


def _verdict(cover: Cover, object_id: int, is_altered: bool) -> Verdict:
    before, after = cover.share_of(object_id)
    if after >= LEAST_ROOF:
        status = CHANGED if is_altered else STANDING
    elif cover.changed >= LEAST_CHANGED * cover.seen:
        status = GONE if before > after else CHANGED
    else:  # a roof that is missed once, where nothing has changed, is still there
        status = STANDING if before >= LEAST_ROOF else UNSEEN
    return Verdict(status, round(before, 2), round(after, 2))
