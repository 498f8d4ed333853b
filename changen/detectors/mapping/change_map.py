"""`changen detect`: the files that show where a scene has changed."""

import json
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import rasterio
from rasterio.errors import NotGeoreferencedWarning

from changen.common.errors import require
from changen.common.files.full_disk import naming
from changen.common.files.ownership import write_picture
from changen.common.files.storage import PARTIAL_SUFFIX, atomic_path
from changen.common.progress import Advance
from changen.common.tiles import IGNORE
from changen.detectors.mapping import geopackage
from changen.detectors.mapping.instance_file import instance_writer
from changen.detectors.mapping.output_paths import require_own
from changen.detectors.mapping.overlay import Overlay
from changen.detectors.mapping.packed_map import PackedMap
from changen.detectors.mapping.polygons import write_polygons
from changen.detectors.mapping.raster_files import COLOURS, Draft, is_png
from changen.detectors.mapping.windows import Mapper, Piece
from changen.imagery.rasters.raster import GDAL_OPTIONS
from changen.imagery.rasters.two_dates import TwoDates


def write_change_map(
    mapper: Mapper, dates: TwoDates, paths: dict[str, Path], advance: Advance
) -> PackedMap:
    """No file gets its name until all are whole. Without paths, the map is only returned."""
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
    main = next(iter(paths.values()), None)
    with (
        rasterio.Env(**GDAL_OPTIONS),
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".", main and main.parent) as folder,
    ):
        scratch = Path(folder).absolute()
        made = {role: scratch / f"{role}{path.suffix.lower()}" for role, path in paths.items()}
        drafts = _draft(pieces(), mapper, dates, paths, made.get("instances"), scratch)
        require_own(paths)  # again, as a large scene takes hours
        with naming(main) if main else nullcontext():
            if "overlay" in paths:
                write_picture(made["overlay"], PIL.Image.fromarray(overlay.picture()))
            if "polygons" in paths:
                traced = drafts["changed"].path, drafts["probability"].path
                write_polygons(*traced, dates, made["polygons"], paths["polygons"])
        _publish(paths, drafts, made)
    return found


def _publish(paths: dict[str, Path], drafts: dict[str, Draft], made: dict[str, Path]) -> None:
    with ExitStack() as renames:
        # The rasters come first, as a GeoPackage's update cannot be taken back.
        for role in sorted(paths, key=lambda role: role not in drafts):
            path = paths[role]
            if role in drafts:
                drafts[role].copy_to(renames.enter_context(atomic_path(path)))
            elif path.suffix.lower() == ".gpkg" and geopackage.is_begun(path):
                geopackage.update(path, made[role])
            else:
                made[role].replace(renames.enter_context(atomic_path(path)))


def _draft(
    pieces: Iterator[Piece],
    mapper: Mapper,
    dates: TwoDates,
    paths: dict[str, Path],
    instances: Path | None,
    scratch: Path,
) -> dict[str, Draft]:
    """Writes each raster that is wanted, or that the polygons are traced from."""
    as_png = "change" in paths and is_png(paths["change"])
    placed, traced = dates.georeferencing, {"changed", "probability"} if "polygons" in paths else ()
    profiles: dict[str, dict[str, Any]] = {
        "change": {} if as_png else {"nodata": IGNORE} | placed,
        "classes": {"nodata": IGNORE, "count": 2} | placed,
        "probability": {"nodata": np.nan, "dtype": "float32"} | placed,
        "changed": {},
    }
    size, drafts = {"width": dates.width, "height": dates.height}, {}
    with ExitStack() as stack:
        for role in (role for role in profiles if role in paths or role in traced):
            final = paths.get(role) or paths["polygons"]
            draft = Draft(scratch / role, final, size | profiles[role])
            drafts[role] = stack.enter_context(closing(draft))
        if "change" in drafts and not as_png:
            drafts["change"].file.write_colormap(1, COLOURS)
        if "classes" in drafts:
            drafts["classes"].file.descriptions = ("before", "after")
            drafts["classes"].file.update_tags(classes=json.dumps(mapper.classes))
        add_instances = instances and stack.enter_context(instance_writer(instances, dates))
        for piece in pieces:
            if add_instances:
                add_instances(piece)
            for role, draft in drafts.items():
                bands = _bands("changed" if as_png and role == "change" else role, piece)
                draft.write(bands, rasterio.windows.Window(*piece.frame.kept))
        for draft in drafts.values():
            draft.finish()
    return drafts


def _bands(role: str, piece: Piece) -> np.ndarray:
    change, classes, probability = piece.prediction
    if role == "classes":
        assert classes is not None
        return np.where(change == IGNORE, change, classes)
    if role == "probability":
        scores = change if probability is None else probability
        return np.where(change == IGNORE, np.nan, scores).astype(np.float32)[None]
    return (change if role == "change" else (change == 1) * np.uint8(255))[None]
