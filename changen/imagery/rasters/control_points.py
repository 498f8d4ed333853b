"""The grid of a raster that is placed by ground control points, or by a sensor's RPCs."""

import warnings
from typing import Any

import numpy as np
from rasterio import Affine
from rasterio.crs import CRS
from rasterio.transform import RPCTransformer

MOST_ERROR = 1.0  # pixels


def fitted_grid(stated: dict[str, Any], width: int, height: int) -> tuple[Any, Affine] | None:
    """From a raster's `georeferencing`. `None` if no regular grid meets all its points."""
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
    columns, rows = (np.mgrid[:5, :5].reshape(2, -1).T / 4 * (width, height)).T
    try:
        with warnings.catch_warnings(action="ignore"), RPCTransformer(rpcs) as sensor:
            places = sensor.xy(rows, columns, np.full_like(rows, rpcs.height_off), offset="ul")
    except Exception:  # GDAL's errors have no public class
        return []
    return np.column_stack([columns, rows, *places])
