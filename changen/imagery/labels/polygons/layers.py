"""A layer of polygons with their attributes, whichever kind of file it came from."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely
from shapely.errors import ShapelyError

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.files.typed_text import plain_name, read_text
from changen.imagery.labels.polygons.shapes import MAX_LABEL_BYTES, Shapes

if TYPE_CHECKING:
    from rasterio.crs import CRS

PIXELS, DEGREES = "pixels", "EPSG:4326"
JSON = json.JSONDecoder(object_hook=lambda item: {key.lower(): one for key, one in item.items()})


@cache
def degrees() -> "CRS":
    from rasterio.crs import CRS

    return CRS.from_string(DEGREES)


class Whole(NamedTuple):
    """A layer's features as its file has them."""

    geometries: Any  # of any kind, or None
    columns: dict[str, list[Any]]  # by the file's own names
    owners: Any  # the feature of each of the layer's polygons
    fields: Mapping[str, Any] = {}  # Arrow's field for each column whose type the file declares
    wkb: Sequence[bytes | None] = ()  # with the curves and measures that `geometries` lack
    stated_crs: "CRS | None" = None  # with its heights
    id_column: str | None = None  # which holds what GeoJSON has beside a feature's properties


@dataclass(frozen=True)
class Layer:
    name: str
    polygons: Any
    columns: dict[str, Any]  # by plain name, a value or None for each polygon
    crs: "CRS | str | None"  # `PIXELS`, or None where the file does not say
    whole: Whole | None = None

    @property
    def is_on_earth(self) -> bool:
        return not isinstance(self.crs, str | None)

    @cached_property
    def index(self) -> Any:
        return shapely.STRtree(self.polygons)

    @cached_property
    def bounds(self) -> Any:
        return shapely.total_bounds(self.polygons)


def layer_of(
    name: str,
    geometries: Any,
    columns: dict[str, Any],
    crs: Any,
    whole: bool = False,
    **stored: Any,
) -> Layer:
    """`stored` are further parts of `Whole`."""
    polygons, owners = Shapes.of(geometries, range(len(geometries)))  # type: ignore[arg-type]
    rows = owners.astype(int)
    kept = {plain_name(key): np.fromiter(one, object)[rows] for key, one in columns.items()}
    if len(polygons) and crs != PIXELS and (crs.is_geographic if crs else in_degrees(polygons)):
        crs = crs or (degrees() if _crossing(polygons).any() else None)
        polygons = unwrapped(polygons)
    features = Whole(np.array(geometries, object), columns, rows, **stored) if whole else None
    return Layer(plain_name(name), polygons, kept, crs, features)


def columns_of(rows: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: [row.get(key) for row in rows] for key in keys}


def unused(name: str, taken: Iterable[str], prefix: str = "_") -> str:
    """A name for a further column. A GIS does not tell fields apart by their case."""
    folded = {one.lower() for one in taken}
    while name.lower() in folded:
        name = prefix + name
    return name


def as_multipolygons(shapes: Any) -> Any:
    shapes, is_single = shapes.copy(), shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON
    shapes[is_single] = [shapely.MultiPolygon([one]) for one in shapes[is_single]]
    return shapes


def in_degrees(polygons: Any) -> bool:
    """Whether they could be. One on the 180th meridian may reach a little past it."""
    return bool((np.abs(shapely.total_bounds(polygons)) <= (181, 90, 181, 90)).all())


def _crossing(polygons: Any) -> Any:
    """Those that lie on the 180th meridian, and so seem to reach around the globe."""
    west, _, east, _ = shapely.bounds(polygons).T
    crossing = east - west > 180
    for row in np.flatnonzero(crossing):
        crossing[row] = 0 < np.ptp(shapely.get_coordinates(polygons[row])[:, 0] % 360) < 90
    return crossing


def unwrapped(polygons: Any) -> Any:
    rows, polygons = _crossing(polygons), polygons.copy()
    polygons[rows] = shapely.transform(polygons[rows], lambda xy: xy + (xy < (0, -360)) * 360)
    return polygons


def read_label_json(path: Path) -> Any:
    """In any encoding, and after any title. Keys are put in lower case."""
    text = read_text(path, MAX_LABEL_BYTES)
    return JSON.decode(text[max(0, text.find("{")) :])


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
