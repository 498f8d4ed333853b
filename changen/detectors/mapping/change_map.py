"""`changen detect`: the files that show where a scene has changed."""

import json
import logging
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import rasterio
import rasterio.shutil
from rasterio.errors import NotGeoreferencedWarning

from changen.common.errors import require
from changen.common.progress import Advance
from changen.common.storage import PARTIAL_SUFFIX, atomic_path
from changen.common.tiles import IGNORE
from changen.detectors.mapping.instance_file import instance_writer
from changen.detectors.mapping.overlay import Overlay
from changen.detectors.mapping.packed_map import PackedMap
from changen.detectors.mapping.windows import Mapper
from changen.imagery.rasters.raster import GDAL_OPTIONS
from changen.imagery.rasters.two_dates import TwoDates

log = logging.getLogger(__name__)

RASTERS = ("change", "classes")
COLOURS = {0: (0, 0, 0, 255), 1: (255, 255, 255, 255), IGNORE: (0, 0, 0, 0)}
TIFF: dict[str, Any] = {
    "driver": "GTiff",
    "tiled": True,
    "compress": "deflate",
    "bigtiff": "if_safer",
}


def output_paths(out: Path, mapper: Mapper, dates: TwoDates) -> dict[str, Path]:
    require(
        out.suffix.lower() in (".tif", ".tiff", ".png"), f"--out must end in .tif or .png: {out}"
    )
    if out.suffix.lower() == ".png" and dates.georeferencing:
        log.info("A PNG keeps no georeferencing. For a GeoTIFF, end --out in .tif.")
    paths = {"change": out, "overlay": out.with_suffix(".overlay.png")}
    if len(mapper.classes) > 2:
        paths["classes"] = out.with_suffix(".classes.tif")
    if mapper.finds_instances:
        paths["instances"] = out.with_suffix(".instances.geojson")
    for path in paths.values():
        require(not path.is_dir(), f"{path} is a folder. Choose another --out.")
        require(
            not (path.exists() and any(map(path.samefile, dates.files))),
            f"{path} is one of the two images. Choose another --out.",
        )
    return paths


def write_change_map(
    mapper: Mapper, dates: TwoDates, paths: dict[str, Path], advance: Advance
) -> PackedMap:
    """Without paths, the map is only returned."""
    if not paths:
        return _draft_nothing(mapper, dates, advance)
    out = paths["change"]
    as_png = out.suffix.lower() == ".png"
    out.parent.mkdir(parents=True, exist_ok=True)
    with (
        rasterio.Env(**GDAL_OPTIONS),
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".", out.parent) as scratch,
    ):
        drafts = {role: Path(scratch, role).absolute() for role in RASTERS if role in paths}
        overlay, found = _draft(mapper, dates, drafts, paths.get("instances"), as_png, advance)
        # Copied in order, as a draft stores a block again for each window that touches it.
        for role, draft in drafts.items():
            options = {"driver": "PNG"} if as_png and role == "change" else TIFF
            with atomic_path(paths[role]) as partial:
                rasterio.shutil.copy(draft, partial.absolute(), **options)
    if "overlay" in paths:
        with atomic_path(paths["overlay"]) as partial:
            PIL.Image.fromarray(overlay.picture()).save(partial, "PNG")
    return found


def _draft_nothing(mapper: Mapper, dates: TwoDates, advance: Advance) -> PackedMap:
    found = PackedMap(dates.width, dates.height)
    for piece in mapper(dates, advance):
        found.add(piece.frame.kept, piece.prediction.change)
    require(found.valid > 0, f"{dates.name} have no pixel with data in common.")
    return found


def _draft(
    mapper: Mapper,
    dates: TwoDates,
    drafts: dict[str, Path],
    instances: Path | None,
    as_png: bool,
    advance: Advance,
) -> tuple[Overlay, PackedMap]:
    overlay, found = Overlay(dates.width, dates.height), PackedMap(dates.width, dates.height)
    with ExitStack() as files:
        change_file = files.enter_context(_create(drafts["change"], dates, 1, plain=as_png))
        if not as_png:
            change_file.write_colormap(1, COLOURS)
        if "classes" in drafts:
            class_file = files.enter_context(_create(drafts["classes"], dates, 2, plain=False))
            class_file.descriptions = ("before", "after")
            class_file.update_tags(classes=json.dumps(mapper.classes))
        add_instances = (
            files.enter_context(instance_writer(instances, dates)) if instances else None
        )
        for piece in mapper(dates, advance):
            if add_instances:
                add_instances(piece)
            (change, classes), window = piece.prediction, rasterio.windows.Window(*piece.frame.kept)
            change_file.write((change == 1) * np.uint8(255) if as_png else change, 1, window=window)
            if "classes" in drafts and classes is not None:
                class_file.write(np.where(change == IGNORE, change, classes), window=window)
            overlay.add(piece)
            found.add(piece.frame.kept, change)
    require(found.valid > 0, f"{dates.name} have no pixel with data in common.")
    return overlay, found


def _create(path: Path, dates: TwoDates, bands: int, plain: bool) -> Any:
    profile = {} if plain else {"nodata": IGNORE} | dates.georeferencing
    size = {"width": dates.width, "height": dates.height, "count": bands, "dtype": "uint8"}
    return rasterio.open(path, "w", **TIFF, **size, **profile)
