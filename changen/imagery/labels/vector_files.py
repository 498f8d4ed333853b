"""A GIS's vector files as layers of polygons with their attributes."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError
from shapely.errors import ShapelyError

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.files.typed_text import plain_name, read_text
from changen.imagery.labels.shapes import MAX_LABEL_BYTES, Shapes

MAX_FEATURES = 5_000_000
PIXELS = "pixels"
AREAS = ("polygon", "multipolygon", "geometrycollection")
# GDAL picks a driver by a file's contents, and some drivers follow URLs.
SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0", ".fgb": b"fgb"}
GIS_SUFFIXES = (".geojson", *SIGNATURES)


@dataclass(frozen=True)
class Layer:
    name: str
    polygons: Any
    columns: dict[str, Any]  # by plain name, a value or None for each polygon
    crs: CRS | str | None  # `PIXELS`, or None where the file does not say

    @cached_property
    def index(self) -> Any:
        return shapely.STRtree(self.polygons)

    @cached_property
    def bounds(self) -> Any:
        return shapely.total_bounds(self.polygons)


def read_layers(path: Path) -> list[Layer]:
    suffix = path.suffix.lower()
    return _read_with_gdal(path, SIGNATURES[suffix]) if suffix in SIGNATURES else [_read_json(path)]


def read_label_json(path: Path) -> Any:
    """In any encoding, and after any title. Keys are put in lower case."""
    text = read_text(path, MAX_LABEL_BYTES)
    return json.loads(
        text[max(0, text.find("{")) :],
        object_hook=lambda item: {key.lower(): value for key, value in item.items()},
    )


@contextmanager
def reading_labels(path: Path, kind: str) -> Iterator[None]:
    """Whatever is wrong within a label file makes its scenes unreadable."""
    try:
        yield
    except ChangenError as error:
        raise UnreadableScene(str(error)) from error
    except KeyError as error:
        raise UnreadableScene(f"{path} is not {kind}: it lacks {error}.") from error
    except (
        *(ValueError, TypeError, AttributeError, IndexError, OverflowError),
        *(OSError, RuntimeError, ShapelyError),
    ) as error:
        raise UnreadableScene(f"{path} is not valid {kind}: {str(error).rstrip('.')}.") from error


def _layer(name: str, geometries: Any, columns: dict[str, Any], crs: Any) -> Layer:
    polygons, owners = Shapes.of(geometries, range(len(geometries)))  # type: ignore[arg-type]
    rows = owners.astype(int)
    kept = {plain_name(key): np.fromiter(one, object)[rows] for key, one in columns.items()}
    return Layer(plain_name(name), polygons, kept, crs)


def _read_json(path: Path) -> Layer:
    """Not by GDAL, which refuses the encodings and spellings that edited GeoJSON comes in."""
    with reading_labels(path, "GeoJSON or xView2 labels"):
        content = read_label_json(path)
        single = content.get("type", "").lower() in ("feature", *AREAS)
        features = [content] if single else content["features"]
        crs: Any
        if isinstance(features, dict):
            features, crs = features["xy"], PIXELS
            geometries = [shapely.from_wkt(item["wkt"]) for item in features]
        else:
            outlines = [feature.get("geometry", feature) for feature in features]
            geometries = [
                shapely.geometry.shape(one) if one and one["type"].lower() in AREAS else None
                for one in outlines
            ]
            system = ((content.get("crs") or {}).get("properties") or {}).get("name")
            crs = system and _named_crs(system)
        rows = [feature.get("properties") or {} for feature in features]
        keys = dict.fromkeys(key for row in rows for key in row)
        return _layer(
            path.stem, geometries, {key: [row.get(key) for row in rows] for key in keys}, crs
        )


def _named_crs(name: str) -> CRS:
    """Only codes are read: GDAL would open a name that looks like a path or URL."""
    code = name.upper().replace("/", ":").rsplit(":", 1)[-1]
    if code == "CRS84":
        return CRS.from_epsg(4326)
    if "EPSG" not in name.upper() or not code.isdigit():
        raise CRSError(f"its coordinate system '{name}' is not an EPSG code.")
    return CRS.from_epsg(int(code))


def _read_with_gdal(path: Path, signature: bytes) -> list[Layer]:
    import pyogrio

    layers = []
    with reading_labels(path, "vector data"), warnings.catch_warnings(action="ignore"):
        with path.open("rb") as file:
            if not file.read(len(signature)).startswith(signature):
                raise ValueError(f"it does not start as a {path.suffix} file does")
        spatial = [name for name, kind in pyogrio.list_layers(path.absolute()) if kind]
        for name in spatial:
            count = pyogrio.read_info(path.absolute(), name, force_feature_count=True)["features"]
            if count > MAX_FEATURES:
                raise ChangenError(
                    f"{path} holds {count:,} features, and the limit is {MAX_FEATURES:,}. Clip it "
                    "to the images, with ogr2ogr -spat."
                )
            about, _, geometries, values = pyogrio.raw.read(path.absolute(), name, force_2d=True)
            columns = {key: one.tolist() for key, one in zip(about["fields"], values, strict=True)}
            crs = CRS.from_user_input(about["crs"]) if about["crs"] else None
            shapes = shapely.from_wkb(geometries, on_invalid="fix")
            layers.append(_layer(name if len(spatial) > 1 else path.stem, shapes, columns, crs))
    return layers
