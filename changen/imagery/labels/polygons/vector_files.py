"""Files of polygons as layers: a GIS's formats, JSON and tables, plain or in an archive."""

import csv
import glob
import gzip
import lzma
import re
import shlex
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

import shapely

from changen.common.errors import ChangenError, UnreadableScene, require
from changen.common.files.storage import link_or_copy
from changen.common.files.typed_text import decoded_text
from changen.imagery.labels.polygons.geojson import json_layer
from changen.imagery.labels.polygons.layers import (
    Layer,
    as_multipolygons,
    layer_of,
    reading_labels,
    unused,
)
from changen.imagery.labels.polygons.polygon_table import POLYGON, form_of, table_layer
from changen.imagery.labels.polygons.shapes import MAX_LABEL_BYTES
from changen.imagery.rasters.georeferencing import horizontal

MAX_FEATURES, MAX_UNZIPPED_BYTES, SNIFFED_BYTES = 5_000_000, 4 * 2**30, 2**18
# GDAL picks a driver by a file's contents, and some drivers follow URLs.
SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0", ".fgb": b"fgb"}
XML_ROOTS = {".kml": "kml", ".gml": "FeatureCollection"}
GEODATABASE = ".gdb"
# Without these, GDAL would fetch a GML file's schema, and write one beside it.
OPEN_OPTIONS = {".gml": {"DOWNLOAD_SCHEMA": "NO", "WRITE_GFS": "NO"}}
UNREAD_SUFFIXES = (".kmz", ".parquet", ".tab", ".mif", ".dxf", ".dwg", ".sqlite", ".pbf", ".osm")
GIS_SUFFIXES = (".geojson", *SIGNATURES)
LINE_SUFFIXES = (".geojsonl", ".geojsons", ".geojsonseq")
# These hold footprints only now and then, which their start tells.
TEXT_SUFFIXES = (".json", ".jsonl", ".ndjson", ".csv", ".tsv")
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
# Vector files that show where the images lie, and not what is in them.
OUTLINE = re.compile(
    r"(.+[-_ ])?(aoi|roi|boundary|bounds|extent|(tile[-_ ]?)?index|grid|study[-_ ]?area|metadata)"
)
STARTS_AS_JSON = re.compile(r'(?:[^{"\n]*\n){0,8}[\s\x1e\[]*\{')
JSON_POLYGONS = re.compile(
    r'"featurecollection"|"osm3s"|"(multi)?polygon"[^\n]*\},?\s*\n[\s\x1e]*\{|'
    r'\A(?s:(?=.*"elements"\s*:\s*\[).*)"(lat|nodes|members|building)"\s*:'
)
SUGGESTS_FOOTPRINTS = re.compile(r"(building|footprint|shp|json|gpkg).*\.(zip|gz)$|\.[ct]sv\.gz$")
UNPACKING_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, csv.Error)


def read_layers(path: Path, whole: bool = False) -> list[Layer]:
    """With `whole`, each layer keeps its features as the file has them."""
    if (suffix := path.suffix.lower()) in (*SIGNATURES, *XML_ROOTS, GEODATABASE):
        return _read_with_gdal(path, whole)
    if suffix == ".zip":
        return _read_zip(path, whole)
    require(
        suffix not in UNREAD_SUFFIXES and not path.is_dir(),
        f"{path} is of a format that changen does not read. Convert it to a GeoPackage.",
    )
    is_table = inner_name(path.name).suffix in (".csv", ".tsv")
    with _reading(path, "footprints" if is_table else "GeoJSON or xView2 labels"):
        text, name = decoded_text(_content(path), path), inner_name(path.name).stem
        as_table = is_table and not STARTS_AS_JSON.match(text)
        return [(table_layer if as_table else json_layer)(name, text, whole)]


def holds_footprints(path: Path) -> bool:
    """By its name, or else by its start. A damaged archive counts if its name suggests so."""
    try:
        with _reading(path, "footprints"):
            if path.suffix.lower() == ".zip":
                with zipfile.ZipFile(path) as archive:
                    return bool(_vector_members(archive))
            with _opened(path) as file:
                return _starts_as_footprints(
                    inner_name(path.name), file, path.suffix.lower() == ".gz"
                )
    except UnreadableScene:
        return bool(SUGGESTS_FOOTPRINTS.search(path.name.lower()))


def inner_name(name: str) -> PurePosixPath:
    return PurePosixPath(name.lower().replace("\\", "/").removesuffix(".gz"))


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    with reading_labels(path, kind):
        try:
            yield
        except UNPACKING_ERRORS as error:
            raise ValueError(f"it is truncated or damaged ({error})") from error


def _opened(path: Path) -> IO[bytes] | gzip.GzipFile:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _content(path: Path) -> bytes:
    if path.stat().st_size <= MAX_LABEL_BYTES:
        with _opened(path) as file:
            if len(content := file.read(MAX_LABEL_BYTES + 1)) <= MAX_LABEL_BYTES:
                return content
    raise ChangenError(
        f"{path} is larger than the limit of {MAX_LABEL_BYTES // 2**20} MB for its kind. "
        f"{_clipping_advice(path)}"
    )


def _clipping_advice(path: Path) -> str:
    """GDAL has to be told of gzip, of JSON in a .csv, and of a table's column of polygons."""
    source, options = f"/vsigzip/{path}" if path.suffix.lower() == ".gz" else str(path), []
    if inner_name(path.name).suffix in (".csv", ".tsv"):
        with _opened(path) as file:
            start = _start_of(file)
        form = form_of(start)
        source = f"{'GeoJSONSeq' if STARTS_AS_JSON.match(start) else 'CSV'}:{source}"
        if form and not STARTS_AS_JSON.match(start):
            column = form.header[form.column] if form.header else f"field_{form.column + 1}"
            options = ["-oo", f"GEOM_POSSIBLE_NAMES={column}", "-oo", "KEEP_GEOM_COLUMNS=NO"]
    command = ["ogr2ogr", "-spat", "WEST", "SOUTH", "EAST", "NORTH", "clipped.gpkg", source]
    return f"Clip it to the images, in its own coordinates:\n{shlex.join(command + options)}"


def _start_of(file: IO[bytes] | gzip.GzipFile) -> str:
    text = file.read(SNIFFED_BYTES).replace(b"\0", b"").decode("ascii", "ignore").lower()
    return re.sub(r"\r+\n?", "\n", text)


def _starts_as_footprints(
    name: PurePosixPath, file: IO[bytes] | gzip.GzipFile, packed: bool = True
) -> bool:
    """Any packed table of polygons counts, as nothing else would notice one that is unfit."""
    if OUTLINE.fullmatch(name.stem) or name.suffix not in (
        *TEXT_SUFFIXES,
        *LINE_SUFFIXES,
        ".geojson",
    ):
        return False
    if name.suffix not in TEXT_SUFFIXES:
        return True
    text = _start_of(file)
    if '"stac_version"' in text:  # a catalogue's outlines of the images themselves
        return False
    if STARTS_AS_JSON.match(text):
        lone = name.suffix != ".json" and re.search(r'"type"\s*:\s*"(multi)?polygon"', text)
        return bool(lone or JSON_POLYGONS.search(text))
    return name.suffix in (".csv", ".tsv") and bool(
        form_of(text) or (packed and POLYGON.search(text))
    )


def _vector_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """A GIS's formats if it has any, as a table or JSON beside them repeats or describes them."""
    shown = [
        (member, name)
        for member in archive.infolist()
        if not (name := PurePosixPath(member.filename.lower().replace("\\", "/"))).name.startswith(
            "."
        )
        if not member.is_dir() and "__macosx" not in name.parts and not OUTLINE.fullmatch(name.stem)
    ]
    found = [member for member, name in shown if name.suffix in GIS_SUFFIXES]
    texts = [one for one in shown if one[1].suffix in (*TEXT_SUFFIXES, *LINE_SUFFIXES)]
    for member, name in () if found else texts:
        with archive.open(member) as file:
            found += [member] if _starts_as_footprints(name, file) else []
    return found


def _read_zip(path: Path, whole: bool) -> list[Layer]:
    """Unpacked, so that GDAL opens nothing but files whose kind has been checked."""
    layers = []
    with _reading(path, "zipped vector data"), zipfile.ZipFile(path) as archive:
        for member in _vector_members(archive):
            name, base = inner_name(member.filename), member.filename.rpartition(".")[0].lower()
            beside = {base + part for part in SHAPEFILE_PARTS if name.suffix == ".shp"}
            parts = [member, *(one for one in archive.infolist() if one.filename.lower() in beside)]
            limit = MAX_UNZIPPED_BYTES if name.suffix in SIGNATURES else MAX_LABEL_BYTES
            require(
                sum(one.file_size for one in parts) <= limit,
                f"{path} unpacks to more than {limit // 2**20:,} MB, which is the limit. Unzip it.",
            )
            with tempfile.TemporaryDirectory() as folder:
                for part in parts:
                    part.filename = inner_name(part.filename).name
                    archive.extract(part, folder)
                try:
                    layers += read_layers(Path(folder, name.name), whole)
                except ChangenError as error:
                    raise ChangenError(str(error).replace(folder, str(path))) from error
    return layers


@contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """pyogrio takes '!' for the end of an archive's name, and would read somewhere else."""
    if "!" not in str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        for part in path.parent.glob(f"{glob.escape(path.stem)}.*"):
            link_or_copy(part, Path(folder, "labels" + part.name.removeprefix(path.stem)))
        yield Path(folder, "labels" + path.suffix)


def _is_of_its_kind(path: Path) -> bool:
    if (suffix := path.suffix.lower()) == GEODATABASE:
        return any(path.glob("*.gdbtable"))
    with path.open("rb") as file:
        head = file.read(SNIFFED_BYTES)
    if suffix in SIGNATURES:
        return head.startswith(SIGNATURES[suffix])
    root = re.search(rb"<(?:\w+:)?(\w+)", re.sub(rb"(?s)<!--.*?-->", b"", head))
    is_plain = not re.search(rb"(?i)<!DOCTYPE|<OGRVRT|<OGRWFS|<NetworkLink", head)
    return bool(root and root[1].decode() == XML_ROOTS[suffix] and is_plain)


def _read_with_gdal(path: Path, whole: bool) -> list[Layer]:
    import pyogrio
    from rasterio.crs import CRS

    layers, options = [], OPEN_OPTIONS.get(path.suffix.lower(), {})
    quietly = warnings.catch_warnings(action="ignore")
    with reading_labels(path, "vector data"), quietly, _plainly_named(path.absolute()) as plain:
        if not _is_of_its_kind(path):
            raise ValueError(f"it does not start as a {path.suffix} file does")
        # Listing layers takes no options, so a file that needs them gives its first layer.
        spatial = [0] if options else [name for name, kind in pyogrio.list_layers(plain) if kind]
        for name in spatial:
            info = pyogrio.read_info(plain, name, force_feature_count=True, **options)
            if (count := info["features"]) > MAX_FEATURES:
                raise ChangenError(
                    f"{path} holds {count:,} features, and the limit is {MAX_FEATURES:,}. "
                    f"{_clipping_advice(path)}"
                )
            about, _, geometries, values = pyogrio.raw.read(
                plain, name, columns=[] if whole else None, force_2d=not whole, **options
            )
            columns = {key: one.tolist() for key, one in zip(about["fields"], values, strict=True)}
            crs = CRS.from_user_input(about["crs"]) if about["crs"] else None
            shapes = shapely.from_wkb(geometries, on_invalid="fix")
            columns, stored = _as_stored(plain, name, info, options) if whole else (columns, {})
            # A Shapefile does not tell polygons from multipolygons, and a GIS wants one type.
            if (
                whole
                and info["driver"] == "ESRI Shapefile"
                and (shapely.get_num_geometries(shapes) > 1).any()
            ):
                shapes, stored["wkb"] = as_multipolygons(shapes), ()
            title = str(name) if len(spatial) > 1 else path.stem
            layers.append(
                layer_of(title, shapes, columns, horizontal(crs), whole, stated_crs=crs, **stored)
            )
    return layers


def _as_stored(
    path: Path, layer: str | int, info: dict[str, Any], options: dict[str, str]
) -> tuple[dict[str, list[Any]], dict[str, Any]]:
    """Its columns, and further parts of `Whole`. By Arrow, as NumPy has no integers with gaps."""
    import pyarrow
    import pyogrio.raw

    about, table = pyogrio.raw.read_arrow(
        path,
        layer,
        encoding=info["encoding"] if path.suffix.lower() == ".shp" else None,
        return_fids=bool(info["fid_column"]),
        datetime_as_string=True,  # which keeps each time's zone
        **options,
    )
    columns: dict[str, list[Any]] = {}
    fields = {}
    for field, column in zip(table.schema, table.columns, strict=True):
        if pyarrow.types.is_dictionary(field.type):  # the file holds the codes, not their meanings
            column = column.combine_chunks().indices
        name = unused(field.name, columns)
        columns[name], fields[name] = column.to_pylist(), field.with_type(column.type)
    wkb = columns.pop(about["geometry_name"] or "wkb_geometry")
    return columns, {"fields": fields, "wkb": wkb}
