"""`changen detect`: the files that show where a scene has changed."""

import json
import logging
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import rasterio
import rasterio.shutil
from rasterio.errors import NotGeoreferencedWarning

from changen.common.errors import require
from changen.common.files.storage import PARTIAL_SUFFIX, atomic_path
from changen.common.progress import Advance
from changen.common.tiles import IGNORE
from changen.detectors.mapping.instance_file import instance_writer
from changen.detectors.mapping.overlay import Overlay
from changen.detectors.mapping.packed_map import PackedMap
from changen.detectors.mapping.polygons import VECTOR_DRIVERS, write_polygons
from changen.detectors.mapping.windows import Mapper, Piece
from changen.imagery.rasters.raster import GDAL_OPTIONS
from changen.imagery.rasters.two_dates import TwoDates

log = logging.getLogger(__name__)

TIFF_SUFFIXES = (".tif", ".tiff")
COLOURS = {0: (0, 0, 0, 255), 1: (255, 255, 255, 255), IGNORE: (0, 0, 0, 0)}
COMPRESSED: dict[str, Any] = {"compress": "deflate", "bigtiff": "if_safer"}


def output_paths(
    out: Path | None, probability: Path | None, mapper: Mapper, dates: TwoDates
) -> dict[str, Path]:
    paths = {}
    if out:
        suffix = out.suffix.lower()
        require(
            suffix in (*TIFF_SUFFIXES, ".png", *VECTOR_DRIVERS),
            f"--out must end in .tif or .png, or for polygons in .geojson or .gpkg: {out}",
        )
        if suffix == ".png" and dates.georeferencing:
            log.info("A PNG keeps no georeferencing. For a GeoTIFF, end --out in .tif.")
        paths["polygons" if suffix in VECTOR_DRIVERS else "change"] = out
        paths["overlay"] = out.with_suffix(".overlay.png")
        if len(mapper.classes) > 2:
            paths["classes"] = out.with_suffix(".classes.tif")
        if mapper.finds_instances:
            paths["instances"] = out.with_suffix(".instances.geojson")
    if probability:
        require(probability.suffix.lower() in TIFF_SUFFIXES, "--probability must end in .tif.")
        taken = [path.resolve() for path in paths.values()]
        require(probability.resolve() not in taken, "--probability needs a file of its own.")
        paths["probability"] = probability
    for path in paths.values():
        require(not path.is_dir(), f"{path} is a folder. Choose another name.")
        require(
            not (path.exists() and any(map(path.samefile, dates.files))),
            f"{path} is one of the two images. Choose another name.",
        )
    return paths


def write_change_map(
    mapper: Mapper, dates: TwoDates, paths: dict[str, Path], advance: Advance
) -> PackedMap:
    """Without paths, the map is only returned."""
    found, overlay = PackedMap(dates.width, dates.height), Overlay(dates.width, dates.height)

    def pieces() -> Iterator[Piece]:
        for piece in mapper(dates, advance):
            found.add(piece.frame.kept, piece.prediction.change)
            if "overlay" in paths:
                overlay.add(piece)
            yield piece
        require(found.valid > 0, f"{dates.name} have no pixel with data in common.")

    for path in paths.values():
        path.parent.mkdir(parents=True, exist_ok=True)
    beside = next((path.parent for path in paths.values()), None)
    with (
        rasterio.Env(**GDAL_OPTIONS),
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".", beside) as scratch,
    ):
        drafts = _draft(pieces(), mapper, dates, paths, Path(scratch).absolute())
        # Copied in order, as a draft stores a block again for each window that touches it.
        for role in drafts.keys() & paths.keys():
            with atomic_path(paths[role]) as partial:
                rasterio.shutil.copy(drafts[role], partial.absolute(), **_format(role, paths[role]))
        if "polygons" in paths:
            write_polygons(drafts["changed"], drafts["probability"], dates, paths["polygons"])
    if "overlay" in paths:
        with atomic_path(paths["overlay"]) as partial:
            PIL.Image.fromarray(overlay.picture()).save(partial, "PNG")
    return found


def _format(role: str, path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".png":
        return {"driver": "PNG"}
    overviews = "average" if role == "probability" else "nearest"
    return {"driver": "COG", "overview_resampling": overviews} | COMPRESSED


def _draft(
    pieces: Iterator[Piece], mapper: Mapper, dates: TwoDates, paths: dict[str, Path], scratch: Path
) -> dict[str, Path]:
    """Writes each raster that is wanted, or that the polygons are traced from."""
    as_png = "change" in paths and paths["change"].suffix.lower() == ".png"
    placed, traced = dates.georeferencing, {"changed", "probability"} if "polygons" in paths else ()
    profiles: dict[str, dict[str, Any]] = {
        "change": {} if as_png else {"nodata": IGNORE} | placed,
        "classes": {"nodata": IGNORE, "count": 2} | placed,
        "probability": {"nodata": np.nan, "dtype": "float32"} | placed,
        "changed": {},
    }
    size = {"width": dates.width, "height": dates.height, "count": 1, "dtype": "uint8"}
    usual = size | COMPRESSED | {"driver": "GTiff", "tiled": True}
    with ExitStack() as stack:
        files = {
            role: stack.enter_context(rasterio.open(scratch / role, "w", **usual | profile))
            for role, profile in profiles.items()
            if role in paths or role in traced
        }
        if "change" in files and not as_png:
            files["change"].write_colormap(1, COLOURS)
        if "classes" in files:
            files["classes"].descriptions = ("before", "after")
            files["classes"].update_tags(classes=json.dumps(mapper.classes))
        listed = paths.get("instances")
        add_instances = stack.enter_context(instance_writer(listed, dates)) if listed else None
        for piece in pieces:
            if add_instances:
                add_instances(piece)
            for role, file in files.items():
                window = rasterio.windows.Window(*piece.frame.kept)
                file.write(
                    _bands("changed" if as_png and role == "change" else role, piece), window=window
                )
    return {role: scratch / role for role in files}


def _bands(role: str, piece: Piece) -> np.ndarray:
    change, classes, probability = piece.prediction
    if role == "classes":
        assert classes is not None
        return np.where(change == IGNORE, change, classes)
    if role == "probability":
        scores = change if probability is None else probability
        return np.where(change == IGNORE, np.nan, scores).astype(np.float32)[None]
    return (change if role == "change" else (change == 1) * np.uint8(255))[None]
