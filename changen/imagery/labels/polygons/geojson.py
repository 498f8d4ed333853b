"""Polygons in JSON: GeoJSON, whole or with a feature on each line, and xView2's labels.

Not by GDAL, which refuses the encodings and spellings that edited GeoJSON comes in.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import shapely
from shapely.errors import GEOSException

from changen.imagery.labels.polygons.class_field import OSM_KEYS, OSM_VALUE_KEYS
from changen.imagery.labels.polygons.layers import (
    JSON,
    PIXELS,
    Layer,
    columns_of,
    degrees,
    layer_of,
    unused,
)
from changen.imagery.rasters.georeferencing import horizontal

AREAS = ("polygon", "multipolygon", "geometrycollection")
BETWEEN = re.compile(r"[\s,\x1e]*(\]?\s*\Z)?")
# Of a compound system, the horizontal part comes first.
CODE = re.compile(r"(EPSG|ESRI)(?:[:/]+[\d.]+(?=[:/]+\d))?[:/]+(-?\d{1,9})")
LINES = ("highway", "waterway")  # a closed one is a loop, unless it is tagged as an area
WATER_AREAS = ("riverbank", "dock")
NATURAL_LINES = ("coastline", "cliff", "ridge", "tree_row")
REMEDY = "End the query with 'out geom;'"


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


def _stated_crs(stated: dict[str, Any]) -> Any:
    about = stated.get("properties") or {}
    return named_crs(f"EPSG:{about['code']}" if "code" in about else about.get("name") or "")


def named_crs(name: str) -> Any:
    """Only codes are read: GDAL would open a name that looks like a path or URL."""
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    if re.search(r"CRS:?84", name.upper()):
        return degrees()
    found = None if "[" in name else CODE.search(name.upper())
    if found and int(found[2]) > 0:
        return horizontal(CRS.from_authority(found[1], int(found[2])))
    if found or re.match(r"\Z|undefined|unknown|none", name.lower()):
        return None
    raise CRSError(f"its coordinate system '{name}' is not an EPSG code.")


def overpass_layer(name: str, content: dict[str, Any], whole: bool = False) -> Layer:
    """Closed ways and multipolygons that are buildings, roads, water or land cover."""
    if "error" in (remark := str(content.get("remark", ""))).lower():
        raise ValueError(f"the query did not finish ({remark})")
    elements = [one | {"type": one["type"].strip().lower()} for one in content["elements"]]
    if unknown := {one["type"] for one in elements} - {"node", "way", "relation", "area", "count"}:
        raise ValueError(f"'{min(unknown)}' is no kind of OpenStreetMap's elements")
    known = {(one["type"], one["id"]): one for one in elements if _has_place(one)}
    areas = [(one, tags) for one in elements if (tags := _class_tags(one))]
    geometries = [_area(one, known) for one, _ in areas]
    columns = {key: [tags.get(key) for _, tags in areas] for key in (*OSM_KEYS, *OSM_VALUE_KEYS)}
    if whole:
        tagged = [one for one in elements if one.get("tags") and one["type"] != "count"]
        outlines = dict(zip((id(one) for one, _ in areas), geometries, strict=True))
        geometries = [outlines.get(id(one)) or _point_or_line(one, known) for one in tagged]
        named = ({"osm_type": one["type"], "osm_id": one.get("id")} | one["tags"] for one in tagged)
        columns = columns_of(list(named))
    return layer_of(name, geometries, columns, degrees(), whole)


def _has_place(element: dict[str, Any]) -> bool:
    return "id" in element and not element.keys().isdisjoint(("lon", "nodes", "geometry"))


def _class_tags(element: dict[str, Any]) -> dict[str, Any]:
    tags = element.get("tags") or {}
    is_multipolygon = element["type"] == "relation" and tags.get("type") == "multipolygon"
    if not (element["type"] == "way" or is_multipolygon):
        return {}
    is_area = is_multipolygon or tags.get("area") == "yes" or tags.get("waterway") in WATER_AREAS
    return {
        key: tags[key]
        for key in (*OSM_KEYS, *OSM_VALUE_KEYS)
        if tags.get(key, "no") not in ("no", *NATURAL_LINES) and (is_area or key not in LINES)
    }


def _area(element: dict[str, Any], known: dict[tuple[str, Any], Any]) -> Any:
    if element["type"] == "way":
        points = _points(element, known)
        return shapely.Polygon(points) if len(points) > 3 and points[0] == points[-1] else None
    if "members" not in element:
        raise ValueError(f"a relation lacks its members. {REMEDY}")
    ways = [
        one if "geometry" in one else known.get(("way", one["ref"]), {})
        for one in element["members"]
        if one["type"] == "way"
    ]
    # A ring may be made of several ways, and an inner ring is a courtyard.
    return shapely.build_area(shapely.MultiLineString([_points(way, known) for way in ways]))


def _point_or_line(element: dict[str, Any], known: dict[tuple[str, Any], Any]) -> Any:
    """Of an element that is no footprint. The query may have left out its place."""
    with suppress(ValueError, GEOSException):
        if "lon" in element:
            return shapely.Point(float(element["lon"]), float(element["lat"]))
        return shapely.LineString(_points(element, known))
    return None


def _points(way: dict[str, Any], known: dict[tuple[str, Any], Any]) -> list[tuple[float, float]]:
    nodes = way.get("geometry") or [known.get(("node", one)) for one in way.get("nodes", ())]
    if not nodes or not all(nodes):
        raise ValueError(f"a way lacks the places of its nodes. {REMEDY}")
    points = [(float(node["lon"]), float(node["lat"])) for node in nodes]
    if not all(abs(lon) <= 180 and abs(lat) <= 90 for lon, lat in points):
        raise ValueError("a node lies nowhere on the earth")
    return points
