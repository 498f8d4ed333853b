"""One layer of a GeoPackage. The file's other layers, and its styles, stay as they are."""

import shutil
import sqlite3
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import pyogrio.raw
import shapely
from pyogrio.util import vsi_path

from changen.common.errors import ChangenError, require
from changen.common.files.full_disk import library_writing, not_written

LAYER = "change"
OWN_COLUMNS = ("fid", "geom")  # GDAL adds these


def has_room_for_layer(path: Path, columns: Sequence[str]) -> bool:
    """Whether it is a GeoPackage. One whose layer of our name is the user's is refused."""
    try:
        _layers(path)
        found = [row[0] for row in _query(path, f"SELECT name FROM pragma_table_info('{LAYER}')")]
    except sqlite3.Error:
        return False
    require(
        not found or found == [*OWN_COLUMNS, *columns],
        f"{path} has a layer '{LAYER}' that changen did not write. Rename that layer, or choose "
        "another --out.",
    )
    return True


def write_layer(draft: Path, out: Path, shapes: Any, columns: dict[str, Any], crs: Any) -> None:
    """`draft` becomes what `out` holds, with these shapes as its layer."""
    if vsi_path(str(draft)) == str(draft):
        _write_layer(draft, out, shapes, columns, crs)
        return
    # pyogrio takes '!' for the end of an archive's name, and would write somewhere else.
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, draft.name)
        require(vsi_path(str(plain)) == str(plain), f"Set TMPDIR to a plainer name than {folder}.")
        _write_layer(plain, out, shapes, columns, crs)
        shutil.copyfile(plain, draft)


def _write_layer(draft: Path, out: Path, shapes: Any, columns: dict[str, Any], crs: Any) -> None:
    with library_writing(out), warnings.catch_warnings(action="ignore"):  # of a missing system
        others = set()
        if is_begun(out):
            _copy(out, draft)
            others = _layers(draft)
        pyogrio.raw.write(
            draft,
            shapely.to_wkb(shapes),
            list(columns.values()),
            list(columns),
            layer=LAYER,
            driver="GPKG",
            geometry_type="Polygon",
            crs=crs and crs.to_wkt(),
        )
        # GDAL writes the index as it closes the file, and tells of no failure then.
        tables = (LAYER, f"rtree_{LAYER}_geom_rowid")
        counts = {_query(draft, f"SELECT count(*) FROM {table}")[0][0] for table in tables}
        if counts != {len(shapes)} or _layers(draft) != others | {LAYER}:
            raise not_written(out, "it does not read back")


def is_begun(out: Path) -> bool:
    return out.is_file() and out.stat().st_size > 0


def update(out: Path, draft: Path) -> None:
    """In one transaction. A rename would corrupt a file that a GIS has open."""
    with library_writing(out):
        _copy(draft, out)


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
