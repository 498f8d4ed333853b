"""The rasters that are written as a scene's pieces come: those wanted, and those to trace from."""

import json
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.windows
import shapely
from rasterio import Affine
from rasterio.features import rasterize

from changen.common.class_names import INTACT, is_graded
from changen.common.palette import class_colour
from changen.common.tiles import IGNORE
from changen.detectors.detector import Prediction
from changen.detectors.windows import Frame, Piece
from changen.imagery.dates.two_dates import TwoDates
from changen.mapping.outputs.geojson import instance_writer
from changen.mapping.outputs.raster_files import COLOURS, ScratchRaster, is_png
from changen.mapping.polygons.kinds import Changes, Kinds

CLASS_BANDS = {"classes": ("before", "after"), "classes-after": ("after",)}
NO_IMAGE = np.zeros((0, 0, 3), np.uint8)  # rasters need none


def write_rasters(
    pieces: Iterable[Piece],
    kinds: Kinds,
    dates: TwoDates,
    paths: dict[str, Path],
    layers: set[str],
    scratch: Path,
    instances: Path | None,
) -> dict[str, ScratchRaster]:
    as_png, placed = "change" in paths and is_png(paths["change"]), dates.georeferencing
    profiles: dict[str, dict[str, Any]] = {
        "change": {} if as_png else {"nodata": IGNORE} | placed,
        "classes": {"nodata": IGNORE, "count": 2} | placed,
        "classes-after": {"nodata": IGNORE} | placed,
        "probability": {"nodata": np.nan, "dtype": "float32"} | placed,
        "changed": {},
        "standing": {},
        "buildings": {},
    }
    size, rasters = {"width": dates.width, "height": dates.height}, {}
    with ExitStack() as stack:
        for role in (role for role in profiles if role in paths or role in layers):
            final = paths.get(role) or next(iter(paths.values()), scratch)
            raster = ScratchRaster(scratch / role, final, size | profiles[role])
            rasters[role] = stack.enter_context(closing(raster))
        if "change" in rasters and not as_png:
            rasters["change"].file.write_colormap(1, COLOURS)
        for role in CLASS_BANDS.keys() & paths.keys():
            _name_classes(rasters[role].file, CLASS_BANDS[role], kinds.classes)
        add_instances = instances and stack.enter_context(instance_writer(instances, dates))
        for piece in pieces:
            if add_instances:
                add_instances(piece)
            for role, raster in rasters.items():
                shown = "changed" if as_png and role == "change" else role
                raster.write(
                    _bands(shown, piece.prediction, kinds),
                    rasterio.windows.Window(*piece.frame.kept),
                )
        for raster in rasters.values():
            raster.finish()
    return rasters


def without(frames: Iterable[Frame], shapes: Any, rasters: dict[str, Path]) -> Iterator[Piece]:
    """The map anew, with no change within `shapes`, where both dates get the earlier class."""
    index = shapely.STRtree(shapes)
    with ExitStack() as stack:
        roles = rasters.keys() & {"changed", "probability", "classes"}
        files = {role: stack.enter_context(rasterio.open(rasters[role])) for role in roles}
        for frame in frames:
            place = rasterio.windows.Window(*frame.kept)
            read = {role: file.read(window=place) for role, file in files.items()}
            scores, classes = read["probability"][0], read.get("classes")
            cleared = _burned(index, [1] * len(shapes), frame) > 0
            scores[cleared & ~np.isnan(scores)] = 0
            if classes is not None:
                classes[1][cleared] = classes[0][cleared]
            changed = (read["changed"][0] > 0) & ~cleared
            change = np.where(np.isnan(scores), np.uint8(IGNORE), changed)
            yield Piece(frame, NO_IMAGE, NO_IMAGE, Prediction(change, classes, scores))


def by_building(frames: Iterable[Frame], buildings: Changes, probability: Path) -> Iterator[Piece]:
    """A damage detector's map anew, with each pixel in its building's grade.

    Where that overrules a pixel, its probability is mirrored at 0.5, and so matches the map.
    """
    index, grades = shapely.STRtree(buildings.traced), buildings.columns["grade"]
    with rasterio.open(probability) as file:
        for frame in frames:
            graded = _burned(index, grades, frame)
            scores, damaged = (
                file.read(1, window=rasterio.windows.Window(*frame.kept)),
                graded > INTACT,
            )
            change = np.where(np.isnan(scores), np.uint8(IGNORE), damaged)
            scores = 0.5 + np.abs(scores - 0.5).clip(1e-6) * np.where(damaged, 1, -1)
            found = Prediction(change, np.stack([graded.clip(max=INTACT), graded]), scores)
            yield Piece(frame, NO_IMAGE, NO_IMAGE, found)


def _burned(index: Any, values: list[int], frame: Frame) -> np.ndarray:
    """The kept part of a frame, with the value of each shape of `index` within that shape."""
    x, y, width, height = frame.kept
    burned = np.zeros((height, width), np.uint8)
    if len(near := index.query(shapely.box(x, y, x + width, y + height))):
        shapes = ((index.geometries[at], values[at]) for at in near)
        rasterize(shapes, out=burned, transform=Affine.translation(x, y))
    return burned


def _name_classes(file: Any, bands: tuple[str, ...], classes: tuple[str, ...]) -> None:
    """A GeoTIFF has one colour table, which is its first band's."""
    colours = {value: (*class_colour(value, name), 255) for value, name in enumerate(classes)}
    file.write_colormap(1, colours | {IGNORE: COLOURS[IGNORE]})
    file.descriptions = bands
    file.update_tags(classes=json.dumps(classes))


def _bands(role: str, prediction: Prediction, kinds: Kinds) -> np.ndarray:
    change, classes, probability = prediction.change, prediction.classes, prediction.probability
    if role == "probability":
        scores = change if probability is None else probability
        return np.where(change == IGNORE, np.nan, scores).astype(np.float32)[None]
    if role in ("change", "changed"):
        return (change if role == "change" else (change == 1) * np.uint8(255))[None]
    assert classes is not None
    if role == "buildings" or (role == "standing" and is_graded(kinds.classes)):
        return ((classes[0] > 0) & (change != IGNORE))[None]
    classes = np.where(change == IGNORE, change, classes)
    return (
        classes[1:] == kinds.object_id if role == "standing" else classes[-len(CLASS_BANDS[role]) :]
    )
