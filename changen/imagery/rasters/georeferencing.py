"""Where a raster lies on the earth, and how large its pixels are there."""

import html
import json
import math
import re
import warnings
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from affine import Affine

from changen.common.errors import ChangenError
from changen.common.files.typed_text import read_text

if TYPE_CHECKING:
    from rasterio.crs import CRS

# Files beside an image that place it or mask it. GDAL reads world files and .msk by itself.
SIDE_SUFFIXES = frozenset(
    {".prj", ".xml", ".msk", ".wld", ".tab", ".tfw", ".tifw", ".tiffw", ".pgw", ".pngw"}
    | {".jgw", ".jpgw", ".jpegw", ".j2w", ".jp2w", ".bpw", ".bmpw", ".wpw"}
)
EARTH_RADIUS = 6_371_009.0
MOST_ERROR = 1.0  # pixels


def from_side_files(path: Path, crs: "CRS | None", transform: Affine) -> tuple[Any, Affine]:
    """Fills in what the image and its world file lack, from NAME.prj or NAME.png.aux.xml."""
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    notes = _text_of(path.with_name(f"{path.name}.aux.xml")) if not crs else ""
    if transform.is_identity and (found := re.search(r"<GeoTransform>([^<]+)", notes)):
        with suppress(ValueError, TypeError):
            transform = Affine.from_gdal(*map(float, found[1].split(",")))
    if crs or transform.is_identity:
        return crs, transform
    stated = re.search(r"<(?:SRS[^>]*|WKT)>([^<]+)", notes)
    texts = [_text_of(path.with_suffix(suffix)) for suffix in (".prj", ".PRJ")]
    for text in filter(None, [*texts, html.unescape(stated[1]) if stated else ""]):
        with suppress(CRSError):
            if named := re.fullmatch(r"EPSG:(\d{1,9})", text.strip()):
                return CRS.from_epsg(int(named[1])), transform
            described = CRS.from_wkt(text.strip())
            code = described.to_epsg()  # ESRI's spelling of a system lacks its code
            return CRS.from_epsg(code) if code else described, transform
    return crs, transform


def _text_of(path: Path) -> str:
    with suppress(ChangenError):
        return read_text(path) if path.is_file() else ""
    return ""


def is_on_earth(crs: "CRS | None") -> bool:
    return horizontal(crs) is not None


@lru_cache(maxsize=64)
def horizontal(crs: "CRS | None") -> "CRS | None":
    """Without its heights. `None` for a local system, and for a GeoPackage's 'undefined' ones."""
    if not crs:
        return None
    described = crs.to_dict(projjson=True)
    if described.get("type") == "CompoundCRS":
        return horizontal(crs.from_user_input(json.dumps(described["components"][0])))
    undefined = re.match(r"(gcs_)?undefined", described.get("name", "").lower())
    return crs if (crs.is_projected or crs.is_geographic) and not undefined else None


def pixel_metres(
    crs: Any, transform: Affine, width: int, height: int
) -> tuple[float, float] | None:
    """A pixel's width and height on the ground, at the centre. `None` if the file does not say."""
    stated = math.hypot(transform.a, transform.d), math.hypot(transform.b, transform.e)
    if transform.is_identity or not (crs := horizontal(crs)):
        in_metres = not transform.is_identity and min(stated) > 1e-3  # less would be degrees
        return stated if in_metres else None
    steps = np.add([[0, 1, 0], [0, 0, 1]], [[width / 2], [height / 2]])
    east, north = np.radians(transform_points(crs, "EPSG:4326", *apply(transform, *steps)))
    east = np.unwrap(east)  # across the 180th meridian
    measured = EARTH_RADIUS * np.hypot((east - east[0]) * np.cos(north[0]), north - north[0])[1:]
    # Web Mercator's metres are far from the ground's. UTM's are as good as exact.
    if crs.is_projected:
        nominal = np.multiply(stated, crs.linear_units_factor[1])
        measured = nominal if np.allclose(nominal, measured, rtol=0.01) else measured
    return float(measured[0]), float(measured[1])


def transform_points(own: Any, crs: Any, x: Any, y: Any) -> Any:
    """From one coordinate system to another. Plain images never load GDAL for this."""
    from rasterio.warp import transform

    return transform(own, crs, x, y)


def apply(transform: Affine, x: Any, y: Any) -> tuple[Any, Any]:
    a, b, c, d, e, f = transform[:6]
    return a * x + b * y + c, d * x + e * y + f


def subgrid(transform: Affine, x: float, y: float, across: float = 1, down: float = 1) -> Affine:
    """The grid that starts at pixel (x, y), and whose pixels are so many times as large."""
    a, b, _, d, e, _ = transform[:6]
    left, top = apply(transform, x, y)
    return Affine(a * across, b * down, left, d * across, e * down, top)


def fitted_grid(stated: dict[str, Any], width: int, height: int) -> tuple[Any, Affine] | None:
    """From a raster's `georeferencing`. `None` if no regular grid meets all its points."""
    from rasterio.crs import CRS

    if "gcps" in stated:
        crs, points = stated["crs"], [(p.col, p.row, p.x, p.y) for p in stated["gcps"]]
    else:
        crs, points = CRS.from_epsg(4326), _at_mean_height(stated["rpcs"], width, height)
    known = np.array(points, float).reshape(-1, 4)
    if len(known) < 3 or not np.isfinite(known).all():
        return None
    pixels, places = np.column_stack([known[:, :2], np.ones(len(known))]), known[:, 2:]
    fit, _, rank, _ = np.linalg.lstsq(pixels, places)
    if rank < 3 or np.linalg.matrix_rank(fit[:2]) < 2:
        return None
    errors = (pixels @ fit - places) @ np.linalg.inv(fit[:2])
    return (crs, Affine(*fit.T.ravel().tolist())) if np.abs(errors).max() <= MOST_ERROR else None


def _at_mean_height(rpcs: Any, width: int, height: int) -> Any:
    from rasterio.transform import RPCTransformer

    columns, rows = (np.mgrid[:5, :5].reshape(2, -1).T / 4 * (width, height)).T
    try:
        with warnings.catch_warnings(action="ignore"), RPCTransformer(rpcs) as sensor:
            places = sensor.xy(rows, columns, np.full_like(rows, rpcs.height_off), offset="ul")
    except Exception:  # GDAL's errors have no public class
        return []
    return np.column_stack([columns, rows, *places])
