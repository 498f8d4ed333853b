"""OpenStreetMap's own JSON, as its Overpass service gives it."""

from contextlib import suppress
from typing import Any

import shapely
from shapely.errors import GEOSException

from changen.imagery.labels.class_field import OSM_KEYS, OSM_VALUE_KEYS
from changen.imagery.labels.layers import DEGREES, Layer, columns_of, layer_of

LINES = ("highway", "waterway")  # a closed one is a loop, unless it is tagged as an area
WATER_AREAS = ("riverbank", "dock")
NATURAL_LINES = ("coastline", "cliff", "ridge", "tree_row")
REMEDY = "End the query with 'out geom;'"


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
    return layer_of(name, geometries, columns, DEGREES, whole)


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
