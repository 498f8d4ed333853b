"""Which files `detect` writes. It replaces none that it reads, and none that it did not write."""

import logging
import sqlite3
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path

import rasterio
from rasterio.errors import NotGeoreferencedWarning

from changen.common.errors import ChangenError, require
from changen.common.files.ownership import SOFTWARE, is_signed, open_picture, require_replaceable
from changen.common.files.typed_text import plain_name
from changen.common.pages import is_own_page
from changen.detectors.settings import DetectSettings
from changen.detectors.windows import Mapper
from changen.imagery.dates.two_dates import TwoDates
from changen.mapping.outputs import geojson, geopackage
from changen.mapping.outputs.raster_files import ROLE_TAG, is_png
from changen.mapping.polygons.features import CHANGE_LAYER, FOOTPRINT_LAYER, INSTANCE_LAYER

log = logging.getLogger(__name__)

TIFF_SUFFIXES, VECTOR_SUFFIXES = (".tif", ".tiff"), (".geojson", ".gpkg")
OVERLAY = ".overlay.png"
LAYERS = {"polygons": CHANGE_LAYER, "footprints": FOOTPRINT_LAYER, "instances": INSTANCE_LAYER}


def output_paths(settings: DetectSettings, mapper: Mapper, dates: TwoDates) -> dict[str, Path]:
    is_wanted = {
        "classes": len(mapper.classes) > 2,
        "classes-after": len(mapper.classes) > 2,
        "instances": mapper.finds_instances,
        "footprints": bool(settings.footprints),
    }
    paths = {role: path for role, path in _possible(settings).items() if is_wanted.get(role, True)}
    if "change" in paths and is_png(paths["change"]) and dates.georeferencing:
        log.info("A PNG keeps no georeferencing. For a GeoTIFF, end --out in .tif.")
    for role, path, suffixes in (
        ("probability", settings.probability, TIFF_SUFFIXES),
        ("report", settings.report, (".html", ".htm")),
    ):
        if path:
            require(path.suffix.lower() in suffixes, f"--{role} must end in {suffixes[0]}.")
            taken = [other.resolve() for other in paths.values()]
            require(path.resolve() not in taken, f"--{role} needs a file of its own.")
            paths[role] = path
    _require_no_input(paths, settings, dates)
    require_own(paths)
    if paths.get("footprints") == settings.out:  # it is a further layer of that file
        paths.pop("footprints", None)
    return paths


def require_own(paths: dict[str, Path]) -> None:
    for role, path in paths.items():
        is_package = path.suffix.lower() == ".gpkg" and path.is_file()
        if not (is_package and geopackage.has_room_for_layer(path, LAYERS[role])):
            require_replaceable(path, partial(_is_signed, role))


def remove_stale(settings: DetectSettings, paths: dict[str, Path], dates: TwoDates) -> None:
    """What an earlier run left beside these results would pass for a part of them."""
    if not settings.out and settings.report and settings.report.with_suffix(OVERLAY).exists():
        return  # what lies there belongs to a map of the same name
    for role, path in _possible(settings).items():
        is_written = role in paths or (role == "footprints" and settings.footprints)
        if is_written or not (path.is_file() and path.stat().st_size):
            continue
        if path.suffix.lower() == ".gpkg":
            _remove_layer(path, LAYERS[role], settings)
            continue
        try:
            _require_no_input({role: path}, settings, dates)
            require_own({role: path})
        except ChangenError:
            continue
        path.unlink(missing_ok=True)
        log.info("%s was of an earlier run, and is removed.", path)


def _remove_layer(path: Path, layer: str, settings: DetectSettings) -> None:
    is_ours = None
    with suppress(sqlite3.Error):
        is_ours = geopackage.is_own_layer(path, layer)
    is_read = any(
        file
        and path.samefile(file)
        and (plain_name(name) == layer if name else path != settings.out)
        for file, name in (
            (settings.zones, settings.zones_layer),
            (settings.clouds_before, None),
            (settings.clouds_after, None),
        )
    )
    if is_ours and not is_read:
        geopackage.drop_layer(path, layer)
        log.info("The layer '%s' of %s was of an earlier run, and is removed.", layer, path)
    elif is_ours is not None:
        log.warning("The layer '%s' of %s is not of this run.", layer, path)


def _possible(settings: DetectSettings) -> dict[str, Path]:
    """All that any detector and any flags would write under this name."""
    if not (out := settings.out):
        report = settings.report
        return {"footprints": report.parent / f"{report.stem}.footprints.gpkg"} if report else {}
    suffix = out.suffix.lower()
    require(
        suffix in (*TIFF_SUFFIXES, ".png", *VECTOR_SUFFIXES),
        f"--out must end in .tif or .png, or for polygons in .geojson or .gpkg: {out}",
    )
    footprints = out.with_suffix(".footprints" + (suffix if suffix == ".geojson" else ".gpkg"))
    return {
        "polygons" if suffix in VECTOR_SUFFIXES else "change": out,
        "overlay": out.with_suffix(OVERLAY),
        **{role: out.with_suffix(f".{role}.tif") for role in ("classes", "classes-after")},
        "instances": out.with_suffix(".instances.geojson"),
        "footprints": out if suffix == ".gpkg" else footprints,
    }


def _require_no_input(paths: dict[str, Path], settings: DetectSettings, dates: TwoDates) -> None:
    for folder, path in product((Path(one.name) for one in dates.mosaics), paths.values()):
        require(
            not path.resolve().is_relative_to(folder.resolve()),
            f"{path} would lie among the tiles in {folder}. Choose a place outside that folder.",
        )
    existing = [path for path in paths.values() if path.exists()]
    read = list(_with_their_parts(dates.files)) if existing else []
    vectors = [one for one in (settings.footprints, settings.zones) if one]
    for path in existing:
        if path.suffix.lower() == ".gpkg":  # it keeps its other layers
            continue
        require(
            not any(map(path.samefile, read)),
            f"{path} is one of the two images, or a part of one. Choose another name.",
        )
        require(not any(map(path.samefile, vectors)), f"{path} is an input. Choose another name.")


def _with_their_parts(images: Iterable[Path]) -> Iterator[Path]:
    """VRTs have been checked by now: they name local images, and do not loop."""
    for image in images:
        yield image
        if image.suffix.lower() == ".vrt":
            with (
                warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
                rasterio.open(image.absolute(), driver="VRT") as file,
            ):
                parts = [path for path in map(Path, file.files) if path.exists()]
            yield from _with_their_parts(one for one in parts if not one.samefile(image))


def _is_signed(role: str, path: Path) -> bool:
    if role == "report":
        return is_own_page(path)
    if role in LAYERS:
        return geojson.is_signed(path, LAYERS[role])
    if role == "overlay":
        return is_signed(open_picture(path))
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.open(path.absolute(), driver="PNG" if is_png(path) else "GTiff") as file,
    ):
        return bool(file.tags().get(ROLE_TAG) == f"{SOFTWARE} {role}")
