"""Layers of a GeoPackage. The file's other layers, and its styles, stay as they are."""

import shutil
import sqlite3
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pyarrow
import shapely

from changen.common.errors import ChangenError, require
from changen.common.files.ownership import SOFTWARE
from changen.common.files.storage import library_writing, not_written
from changen.imagery.labels.polygons.layers import unused
from changen.mapping.polygons.features import Features, as_text, signature

OWN_COLUMNS = ("fid", "geom")  # GDAL adds these
GEOMETRY_TYPES = {3: "Polygon", 6: "MultiPolygon", 1003: "Polygon Z", 1006: "MultiPolygon Z"}
# A default would fill the gaps of added features, and the file lacks the domain that is named.
DROPPED_FROM_FIELDS = (b"GDAL:OGR:default", b"GDAL:OGR:domain_name")
LAYER_LISTS = (
    "gpkg_geometry_columns",
    "gpkg_extensions",
    "gpkg_data_columns",
    "gpkg_metadata_reference",
    "gpkg_ogr_contents",
    "gpkg_contents",
)
BUILT_IN = ("gpkg_", "sqlite_")  # how the tables that are no layer's start
STYLES, FILL_OPACITY = "layer_styles", 110
COLUMNS = {
    "id": "INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL",
    **dict.fromkeys(("f_table_catalog", "f_table_schema", "f_table_name"), "TEXT"),
    **dict.fromkeys(("f_geometry_column", "styleName", "styleQML", "styleSLD"), "TEXT"),
    "useAsDefault": "BOOLEAN",
    **dict.fromkeys(("description", "owner", "ui"), "TEXT"),
    "update_time": "DATETIME",
}


def is_own_layer(path: Path, layer: str) -> bool | None:
    """Whether it bears our signature. `None` if the GeoPackage has no such layer."""
    described = _query(path, f"SELECT description FROM gpkg_contents WHERE table_name = '{layer}'")
    found = _query(path, f"SELECT name FROM pragma_table_info('{layer}')")
    return described == [(signature(len(found) - len(OWN_COLUMNS)),)] if found else None


def has_room_for_layer(path: Path, layer: str) -> bool:
    """Whether it is a GeoPackage. One whose layer of that name is the user's is refused."""
    try:
        is_ours = is_own_layer(path, layer)
    except sqlite3.Error:
        return False
    require(
        is_ours is not False,
        f"{path} has a layer '{layer}' that changen did not write. Rename that layer, or choose "
        "another --out.",
    )
    return True


def drop_layer(path: Path, layer: str) -> None:
    """pyogrio cannot. A file that then holds nothing goes too."""
    with library_writing(path), closing(sqlite3.connect(path)) as database, database:
        database.execute("BEGIN IMMEDIATE")
        of_layer = f"WHERE table_name = '{layer}'"
        [[geometry]] = database.execute(f"SELECT column_name FROM gpkg_geometry_columns {of_layer}")
        for table in (layer, f"rtree_{layer}_{geometry}"):
            database.execute(f'DROP TABLE IF EXISTS "{table}"')
        tables = [row[0] for row in database.execute("SELECT DISTINCT tbl_name FROM sqlite_master")]
        for table in (one for one in LAYER_LISTS if one in tables):
            database.execute(f"DELETE FROM {table} {of_layer}")
        has_styles = STYLES in tables and forget_style(database, layer)
    if not has_styles and all(table == STYLES or table.startswith(BUILT_IN) for table in tables):
        path.unlink()


def write_layers(staged: Path, out: Path, layers: Sequence[Features]) -> None:
    """`staged` becomes what `out` holds, with these layers."""
    from pyogrio.util import vsi_path  # a run that writes only rasters starts without it

    if vsi_path(str(staged)) == str(staged):
        _write_layers(staged, out, layers)
        return
    # pyogrio takes '!' for the end of an archive's name, and would write somewhere else.
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, staged.name)
        require(vsi_path(str(plain)) == str(plain), f"Set TMPDIR to a plainer name than {folder}.")
        _write_layers(plain, out, layers)
        shutil.copyfile(plain, staged)


def _write_layers(staged: Path, out: Path, layers: Sequence[Features]) -> None:
    with library_writing(out), warnings.catch_warnings(action="ignore"):  # of a missing system
        if is_begun(out):
            _copy(out, staged)
        for layer in layers:
            others = _layers(staged) if staged.exists() else set()
            geometry = _write_layer(staged, layer)
            # GDAL writes the index as it closes the file, and tells of no failure then.
            tables = (layer.name, f"rtree_{layer.name}_{geometry}_rowid")
            counts = [_query(staged, f"SELECT count(*) FROM {table}")[0][0] for table in tables]
            wanted = [
                len(layer.shapes),
                np.count_nonzero(shapely.get_num_coordinates(layer.shapes)),
            ]
            if counts != wanted or _layers(staged) != others | {layer.name}:
                raise not_written(out, "it does not read back")
            with closing(sqlite3.connect(staged)) as database, database:
                store_style(database, layer, geometry)


def _write_layer(staged: Path, layer: Features) -> str:
    """Returns the name of its geometry column."""
    import pyogrio.raw

    fields: dict[str, Any] = {}
    arrays = []
    for given, values in layer.columns.items():
        name, declared = unused(given, fields), layer.fields.get(given)
        arrays.append(pyarrow.array(values, declared.type) if declared else _array(values))
        about = (declared and declared.metadata) or {}
        about = {key: one for key, one in about.items() if key not in DROPPED_FROM_FIELDS}
        fields[name] = pyarrow.field(name, arrays[-1].type, metadata=about)
    key, geometry = (unused(name, fields) for name in OWN_COLUMNS)
    wkb = [*layer.wkb, *shapely.to_wkb(layer.shapes[len(layer.wkb) :], flavor="iso")]
    kinds = {int.from_bytes(one[1:5], "little") for one in wkb if one} or {3}
    schema = pyarrow.schema([*fields.values(), (geometry, pyarrow.binary())])
    pyogrio.raw.write_arrow(
        pyarrow.table([*arrays, wkb], schema=schema),
        staged,
        layer=layer.name,
        driver="GPKG",
        geometry_name=geometry,
        geometry_type=GEOMETRY_TYPES.get(kinds.pop() if len(kinds) == 1 else 0, "Unknown"),
        crs=layer.crs and layer.crs.to_wkt(),
        layer_options={
            "FID": key,
            "GEOMETRY_NAME": geometry,
            "DESCRIPTION": signature(len(fields)),
        },
    )
    return geometry


def _array(values: list[Any]) -> Any:
    """A column in a type that holds each of its values exactly, else as text."""
    types = {type(value) for value in values if value is not None}
    if types in ({bool}, {int}, {float}, {int, float}):
        with suppress(OverflowError, pyarrow.ArrowInvalid):
            return pyarrow.array(values)
    texts = [one if one is None or isinstance(one, str) else as_text(one) for one in values]
    return pyarrow.array(texts, pyarrow.string())


def is_begun(out: Path) -> bool:
    return out.is_file() and out.stat().st_size > 0


def update(out: Path, staged: Path) -> None:
    """In one transaction. A rename would corrupt a file that a GIS has open."""
    with library_writing(out):
        _copy(staged, out)


def _copy(source: Path, target: Path) -> None:
    def give_up_if_locked(status: int, *_: int) -> None:
        if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise ChangenError("Another program is writing to the GeoPackage. Close it there.")

    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new, progress=give_up_if_locked)


def _layers(path: Path) -> set[str]:
    return {row[0] for row in _query(path, "SELECT table_name FROM gpkg_contents")}


def _query(path: Path, statement: str) -> list[Any]:
    with closing(sqlite3.connect(path)) as database:
        return database.execute(statement).fetchall()


def store_style(database: sqlite3.Connection, layer: Features, geometry_column: str) -> None:
    """A style that the user has made the layer's default stays so."""
    declared = ", ".join(f"{name} {kind}" for name, kind in COLUMNS.items())
    database.execute(f"CREATE TABLE IF NOT EXISTS {STYLES} ({declared})")
    database.execute(
        "INSERT OR IGNORE INTO gpkg_contents (table_name, data_type, identifier, srs_id) "
        "VALUES (?, 'attributes', ?, 0)",
        (STYLES, STYLES),
    )
    forget_style(database, layer.name)
    has_default = database.execute(
        f"SELECT 1 FROM {STYLES} WHERE f_table_name = ? AND useAsDefault", (layer.name,)
    ).fetchone()
    row = {
        "f_table_catalog": "",
        "f_table_schema": "",
        "f_table_name": layer.name,
        "f_geometry_column": geometry_column,
        "styleName": SOFTWARE,
        "styleQML": _qml(layer),
        "useAsDefault": not has_default,
    }
    marks = ", ".join("?" * len(row))
    database.execute(f"INSERT INTO {STYLES} ({', '.join(row)}) VALUES ({marks})", (*row.values(),))


def forget_style(database: sqlite3.Connection, layer: str) -> bool:
    """Ours alone. Returns whether the file has other styles."""
    database.execute(
        f"DELETE FROM {STYLES} WHERE f_table_name = ? AND styleName = ?", (layer, SOFTWARE)
    )
    return bool(database.execute(f"SELECT 1 FROM {STYLES}").fetchone())


def _qml(layer: Features) -> str:
    root = Element("qgis", version="3.28.0", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="categorizedSymbol", attr=layer.coloured_by)
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for number, (value, colour) in enumerate(layer.colours.items()):
        SubElement(
            categories, "category", value=value, label=value, symbol=str(number), render="true"
        )
        symbol = SubElement(symbols, "symbol", name=str(number), type="fill", alpha="1")
        fill = SubElement(symbol, "layer", {"class": "SimpleFill", "enabled": "1"})
        options, rgb = SubElement(fill, "Option", type="Map"), ",".join(map(str, colour))
        looks = {
            "color": f"{rgb},{FILL_OPACITY}",
            "outline_color": f"{rgb},255",
            "outline_width": "0.4",
        }
        for name, look in looks.items():
            SubElement(options, "Option", name=name, value=look, type="QString")
    return tostring(root, "unicode")
