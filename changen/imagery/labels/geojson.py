"""Polygons in JSON: GeoJSON, whole or with a feature on each line, and xView2's labels.

Not by GDAL, which refuses the encodings and spellings that edited GeoJSON comes in.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError

from changen.imagery.labels.layers import DEGREES, JSON, PIXELS, Layer, columns_of, layer_of, unused
from changen.imagery.labels.overpass import overpass_layer
from changen.imagery.rasters.georeferencing import horizontal

AREAS = ("polygon", "multipolygon", "geometrycollection")
BETWEEN = re.compile(r"[\s,\x1e]*(\]?\s*(```\s*)?\Z)?")
# Of a compound system, the horizontal part comes first.
CODE = re.compile(r"(EPSG|ESRI)(?:[:/]+[\d.]+(?=[:/]+\d))?[:/]+(-?\d{1,9})")


class _Folded(dict[str, Any]):
    """An object whose keys are in lower case, and which remembers how they were spelled."""

    def __init__(self, item: dict[str, Any]) -> None:
        super().__init__((key.lower(), one) for key, one in item.items())
        self.spelled = item


def json_layer(name: str, text: str, whole: bool = False) -> Layer:
    documents = list(_documents(text, json.JSONDecoder(object_hook=_Folded) if whole else JSON))
    first = documents[0]
    if "elements" in first:
        return overpass_layer(name, first, whole)
    if isinstance(first.get("features"), dict):
        features = first["features"]["xy"]
        geometries = [shapely.from_wkt(item["wkt"]) for item in features]
        return layer_of(name, geometries, _columns(features), PIXELS, whole)
    features = [one for document in documents for one in _features(document)]
    systems = {_stated_crs(one["crs"]) for one in documents if one.get("crs")}
    if len(systems) > 1:
        raise ValueError("its lines state several coordinate systems")
    geometries = [geometry_of(feature.get("geometry", feature), whole) for feature in features]
    columns, id_column = _columns(features), None
    if whole and any("id" in feature for feature in features):
        id_column = unused("id", columns)
        columns = {id_column: [feature.get("id") for feature in features]} | columns
    crs = next(iter(systems), None)
    return layer_of(name, geometries, columns, crs, whole, id_column=id_column)


def geometry_of(outline: Any, of_any_kind: bool = False) -> Any:
    is_kept = outline and (of_any_kind or outline["type"].lower() in AREAS)
    return shapely.geometry.shape(outline) if is_kept else None


def _documents(text: str, decoder: json.JSONDecoder) -> Iterator[Any]:
    """After any title."""
    end = max(0, text.find("{"))
    while True:
        document, end = decoder.raw_decode(text, end)
        yield document
        between = BETWEEN.match(text, end)
        if (end := between.end() if between else end) == len(text):
            return


def _features(document: dict[str, Any]) -> Any:
    single = "features" not in document and document.keys() & {
        "geometry",
        "coordinates",
        "geometries",
    }
    return [document] if single else document["features"]


def _columns(features: list[Any]) -> dict[str, Any]:
    return columns_of([_attributes(feature) for feature in features])


def _attributes(feature: dict[str, Any]) -> dict[str, Any]:
    found = feature.get("properties") or {}
    return _as_spelled(found) if isinstance(found, _Folded) else found


def _as_spelled(value: Any) -> Any:
    if isinstance(value, _Folded):
        return {key: _as_spelled(one) for key, one in value.spelled.items()}
    return list(map(_as_spelled, value)) if isinstance(value, list) else value


def _stated_crs(stated: dict[str, Any]) -> CRS | None:
    about = stated.get("properties") or {}
    return named_crs(f"EPSG:{about['code']}" if "code" in about else about.get("name") or "")


def named_crs(name: str) -> CRS | None:
    """Only codes are read: GDAL would open a name that looks like a path or URL."""
    if re.search(r"CRS:?84", name.upper()):
        return DEGREES
    found = None if "[" in name else CODE.search(name.upper())
    if found and int(found[2]) > 0:
        return horizontal(CRS.from_authority(found[1], int(found[2])))
    if found or re.match(r"\Z|undefined|unknown|none", name.lower()):
        return None
    raise CRSError(f"its coordinate system '{name}' is not an EPSG code.")
