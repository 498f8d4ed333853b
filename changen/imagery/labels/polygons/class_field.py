"""Finds what gives a polygon its class: an attribute, or the name of its layer."""

import math
from collections.abc import Sequence
from typing import Any

from changen.common.class_names import FAMILY_OF, family
from changen.common.errors import ChangenError, suggest
from changen.common.files.typed_text import plain_name
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.polygons.layers import Layer
from changen.imagery.labels.polygons.shapes import IGNORED, UNNAMED, class_name

NO_FIELD, OSM_TAGS = "-", "OpenStreetMap tags"
# In the order in which they are trusted. A Shapefile cuts names to ten letters.
CLASS_FIELDS = (
    *("class_name", "classname", "class", "label", "category", "land_cover", "landcover", "lulc"),
    *("land_use", "landuse", "cover", "klasse", "classe", "clase"),
    *("class_id", "classid", "classvalue", "class_value", "class_valu", "label_id", "gridcode"),
)
OSM_KEYS = {"building": "building", "highway": "road", "waterway": "water", "water": "water"}
OSM_VALUE_KEYS = ("natural", "landuse")
# What footprint sets such as Overture's put into an attribute named 'class'.
BUILDING_KINDS = {
    *("yes", "residential", "commercial", "industrial", "apartments", "garage", "garages", "shed"),
    *("detached", "retail", "school", "church", "warehouse", "office", "hut", "terrace", "barn"),
}
MOST_CLASSES = 64


def find_field(layer: Layer, wanted: str | None, listed: Legend | None) -> str | None:
    """`None` if no attribute tells the polygons' classes."""
    if wanted == NO_FIELD or not len(layer.polygons):
        return None
    if wanted:
        name = plain_name(wanted)
        found = next((one for one in (name, name[:10]) if one in layer.columns), None)
        if found is None:
            hint = suggest(name, layer.columns) if layer.columns else "It has none."
            raise ChangenError(f"The layer '{layer.name}' has no attribute '{wanted}'. {hint}")
        return found
    if "building" in layer.columns:
        unset = any(_is_empty(value) for value in layer.columns["building"])
        return (
            OSM_TAGS
            if unset and layer.columns.keys() & {*OSM_KEYS, *OSM_VALUE_KEYS} - {"building"}
            else None
        )
    for field in sorted(layer.columns, key=lambda one: (*CLASS_FIELDS, one).index(one)):
        if _holds_classes(layer, field, listed):
            return field
    return None


def names_by(layer: Layer, field: str | None, otherwise: str = UNNAMED) -> list[str]:
    """A polygon whose class is left empty is ignored: it is neither ground nor any class."""
    if field is None or (field != OSM_TAGS and field not in layer.columns):
        return [otherwise] * len(layer.polygons)
    if field == OSM_TAGS:
        return [_osm_class(layer, row) for row in range(len(layer.polygons))]
    return [IGNORED if _is_empty(value) else class_name(value) for value in layer.columns[field]]


def class_in_name(layer: Layer, listed: Legend | None) -> str | None:
    """'roads_2019' holds roads."""
    known = listed.names if listed else ()
    for word in (layer.name, *layer.name.split("_")):
        for name in (word, word.removesuffix("s")):
            if name in known or name in FAMILY_OF:
                return name if name in known or family(name) != "building" else "building"
    return None


def unused_fields(layer: Layer) -> list[str]:
    """Those with a few distinct words, which may be classes all the same."""
    texts = (
        key for key, values in layer.columns.items() if any(isinstance(v, str) for v in values[:50])
    )
    return [
        key for key in texts if 1 < len(_distinct(layer.columns[key])) <= len(layer.polygons) // 2
    ]


def _holds_classes(layer: Layer, field: str, listed: Legend | None) -> bool:
    values = _distinct(layer.columns[field])
    if not 0 < len(values) <= MOST_CLASSES:
        return False
    known = {one for one in values if family(one) in FAMILY_OF or (listed and one in listed.names)}
    others = {one for one in known if family(one) not in ("building", "unlabelled")}
    if field not in CLASS_FIELDS:
        return bool(others) and 2 * len(known) > len(values)
    of_buildings = class_in_name(layer, None) == "building" or values & BUILDING_KINDS
    lone_number = len(values) == 1 and min(values).isdecimal() and not listed
    return bool(others) or not (of_buildings or lone_number)


def _distinct(values: Sequence[Any]) -> set[str]:
    plain = {value for value in values if isinstance(value, str | int | float)}
    if len(plain) > 4 * MOST_CLASSES:  # names, ids or measurements
        return set(map(str, plain))
    return {class_name(value) for value in plain if not _is_empty(value)}


def _is_empty(value: Any) -> bool:
    return (
        value is None or (isinstance(value, float) and math.isnan(value)) or not str(value).strip()
    )


def _osm_class(layer: Layer, row: int) -> str:
    for key in (*OSM_KEYS, *OSM_VALUE_KEYS):
        if key in layer.columns and not _is_empty(value := layer.columns[key][row]):
            return OSM_KEYS.get(key) or class_name(value)
    return IGNORED
