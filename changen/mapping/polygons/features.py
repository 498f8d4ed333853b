"""A layer that is to be written: shapes, their attributes, and how to colour them."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from changen.common.palette import Colour

CHANGE_LAYER, FOOTPRINT_LAYER, INSTANCE_LAYER = "change", "footprint_status", "instances"


class Features(NamedTuple):
    name: str
    shapes: Any
    columns: dict[str, list[Any]]  # `None` is a missing value
    crs: Any
    coloured_by: str
    colours: Mapping[str, Colour]
    fields: Mapping[str, Any]  # Arrow's; a column without one takes the type of its values
    wkb: Sequence[bytes | None] = ()  # of the first shapes, as a user's file has them
    id_column: str | None = None  # which GeoJSON also gives as each feature's own id


def signature(fields: int) -> str:
    """A layer to which the user has added a field is the user's."""
    return f"Written by changen, with {fields} fields"


def as_text(value: Any) -> str:
    """Of an attribute for whose type a format has no room."""
    if isinstance(value, bytes):
        return value.hex()
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False, default=str)
