"""A layer's colours, in the table of a GeoPackage from which QGIS takes its default style."""

import sqlite3
from xml.etree.ElementTree import Element, SubElement, tostring

from changen.common.files.ownership import SOFTWARE
from changen.mapping.polygons.features import Features

STYLES, FILL_OPACITY = "layer_styles", 110
COLUMNS = {
    "id": "INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL",
    **dict.fromkeys(("f_table_catalog", "f_table_schema", "f_table_name"), "TEXT"),
    **dict.fromkeys(("f_geometry_column", "styleName", "styleQML", "styleSLD"), "TEXT"),
    "useAsDefault": "BOOLEAN",
    **dict.fromkeys(("description", "owner", "ui"), "TEXT"),
    "update_time": "DATETIME",
}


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
