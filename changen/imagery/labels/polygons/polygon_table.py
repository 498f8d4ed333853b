"""A CSV file with a column of polygons: as WKT, as WKB in hexadecimal, or as GeoJSON."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import shapely

from changen.common.files.typed_text import is_table_furniture, is_total, plain_name
from changen.imagery.labels.polygons.geojson import geometry_of, named_crs
from changen.imagery.labels.polygons.layers import JSON, Layer, layer_of, unused
from changen.imagery.labels.polygons.shapes import MAX_LABEL_BYTES

WKT = r"(?:srid=(-?\d+);)?((?:multi)?(?:polygon|point|linestring)|geometrycollection)"
GEOMETRY = re.compile(
    rf'{WKT} ?(?:zm?|m)? ?(?:\(|empty)|(0[01][0-9a-f]{{40,}})$|\{{.*"coordinates"', re.I | re.S
)
POLYGON = re.compile(r'polygon[" zm]*[(,}]|^010[36]0000[0-9a-f]{80}', re.I)
# Such a table has each image's own polygons, often in its pixels, or else the images' outlines.
IMAGE_COLUMN = re.compile(r"(image|img|file|chip|scene)_?(id|name|path|file)?")
HEADING = re.compile(r"\W*\w*(geo|wkt|wkb|shape|polygon|footprint)\w*")
BLANKS = ("", "null", "none", "na")
SEARCHED_ROWS = 200

csv.field_size_limit(max(csv.field_size_limit(), MAX_LABEL_BYTES))  # a coastline is one cell


class Form(NamedTuple):
    delimiter: str
    column: int
    header: list[str]  # as it is spelled; empty if it has none
    first_row: int


def form_of(text: str) -> Form | None:
    """`None` unless it is a table of polygons on a map. The start of the file is enough."""
    forms = []
    for delimiter in ",;\t|":
        rows = [list(map(str.strip, row)) for row in islice(_rows(text, delimiter), SEARCHED_ROWS)]
        found = (
            (row, at)
            for row in rows
            for at, cell in enumerate(row)
            if GEOMETRY.match(cell) and POLYGON.search(cell) and cell.count("(") == cell.count(")")
        )
        if first := next(found, None):
            forms.append((len(first[0]), _form(delimiter, rows, *first)))
    form = max(forms, key=lambda one: one[0])[1] if forms else None
    return None if form and any(map(IMAGE_COLUMN.fullmatch, map(plain_name, form.header))) else form


def table_layer(name: str, text: str, whole: bool = False) -> Layer:
    if (form := form_of(text)) is None:
        raise ValueError("it needs a column of polygons on a map, and none that names images")
    rows, geometries, codes = [], [], set()
    body = list(islice(_rows(text, form.delimiter), form.first_row, None))
    for typed in body:
        row = [cell.strip() for cell in typed]
        cell = row[form.column] if form.column < len(row) else ""
        if found := GEOMETRY.match(cell):
            geometries.append(_geometry(cell, found))
            codes.add(int(found[1] or shapely.get_srid(geometries[-1])))
        elif any(map(POLYGON.search, row)):
            raise _lacks_its_polygon(row)
        elif _is_remark(row, cell, form, typed is body[-1]):
            continue
        elif cell.lower() in BLANKS:
            geometries.append(None)
        else:
            raise _lacks_its_polygon(row)
        rows.append(typed if whole else row)
    if len(codes := {code for code in codes if code > 0}) > 1:
        raise ValueError("its rows state several coordinate systems")
    columns: dict[str, list[Any]] = {}
    for at in range(max(len(form.header), *map(len, rows))):
        key = form.header[at] if at < len(form.header) else ""
        values = [row[at] if at < len(row) else None for row in rows]
        if at != form.column and (plain_name(key) or (whole and any(values))):
            columns[unused(key or f"field_{at + 1}", columns)] = values
    return layer_of(name, geometries, columns, named_crs(f"EPSG:{min(codes, default=0)}"), whole)


def _rows(text: str, delimiter: str) -> Iterator[list[str]]:
    for row in csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True):
        if not is_table_furniture("".join(row)):
            yield row


def _form(delimiter: str, rows: list[list[str]], example: list[str], column: int) -> Form:
    """The header is the last row above the polygons that has a word in their column."""
    cells = [row[column] if column < len(row) else "" for row in rows[: rows.index(example)]]
    start = next((at for at, cell in enumerate(cells) if GEOMETRY.match(cell)), len(cells))
    headed = [at for at in range(start) if cells[at].lower() not in BLANKS]
    # A damaged first row must not pass for the header.
    headed = [at for at in headed if HEADING.fullmatch(plain_name(cells[at]))] or headed
    if not headed:
        return Form(delimiter, column, [], start)
    return Form(delimiter, column, rows[headed[-1]], headed[-1] + 1)


def _is_remark(row: list[str], cell: str, form: Form, is_last: bool) -> bool:
    """A comment, a total or the header again. A whole row may be house #7, or the firm Total."""
    is_whole = cell.lower() in BLANKS and len(row) >= len(form.header) and any(row[1:])
    if not is_whole and (re.match(r"#(?!\d)", row[0]) or (len(row) == 1 and not cell)):
        return True
    if is_total(row) and (is_last or not is_whole):
        return True
    return list(map(plain_name, row)) == list(map(plain_name, form.header))


def _lacks_its_polygon(row: list[str]) -> ValueError:
    return ValueError(f"the row '{', '.join(row)[:60]}' has no polygon in its column")


def _geometry(cell: str, found: re.Match[str]) -> Any:
    if found[2]:
        return shapely.from_wkt(cell[found.start(2) :], on_invalid="raise")
    return shapely.from_wkb(cell) if found[3] else geometry_of(JSON.decode(cell))
