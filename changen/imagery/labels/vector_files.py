"""Files of polygons as layers: a GIS's formats, JSON and tables, plain or in an archive."""

import csv
import glob
import gzip
import lzma
import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

import shapely
from rasterio.crs import CRS

from changen.common.errors import ChangenError, UnreadableScene, require
from changen.common.files.storage import link_or_copy
from changen.common.files.typed_text import decoded_text
from changen.imagery.labels.geojson import json_layer
from changen.imagery.labels.layers import Layer, layer_of, reading_labels
from changen.imagery.labels.polygon_table import POLYGON, form_of, table_layer
from changen.imagery.labels.shapes import MAX_LABEL_BYTES
from changen.imagery.rasters.georeferencing import horizontal

MAX_FEATURES, MAX_UNZIPPED_BYTES, SNIFFED_BYTES = 5_000_000, 4 * 2**30, 2**18
# GDAL picks a driver by a file's contents, and some drivers follow URLs.
SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0", ".fgb": b"fgb"}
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


def read_layers(path: Path) -> list[Layer]:
    if (suffix := path.suffix.lower()) in SIGNATURES:
        return _read_with_gdal(path, SIGNATURES[suffix])
    if suffix == ".zip":
        return _read_zip(path)
    is_table = inner_name(path.name).suffix in (".csv", ".tsv")
    with _reading(path, "footprints" if is_table else "GeoJSON or xView2 labels"):
        text, name = decoded_text(_content(path), path), inner_name(path.name).stem
        as_table = is_table and not STARTS_AS_JSON.match(text)
        return [table_layer(name, text) if as_table else json_layer(name, text)]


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
    too_large = (
        f"{path} is larger than the limit of {MAX_LABEL_BYTES // 2**20} MB for its kind. Clip it "
        "to the images with ogr2ogr -spat, or convert it to a GeoPackage."
    )
    require(path.stat().st_size <= MAX_LABEL_BYTES, too_large)
    with _opened(path) as file:
        content = file.read(MAX_LABEL_BYTES + 1)
    require(len(content) <= MAX_LABEL_BYTES, too_large)
    return content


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
    text = file.read(SNIFFED_BYTES).replace(b"\0", b"").decode("ascii", "ignore").lower()
    text = re.sub(r"\r+\n?", "\n", text)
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


def _read_zip(path: Path) -> list[Layer]:
    """Unpacked, so that GDAL opens nothing but files whose kind has been checked."""
    layers = []
    with _reading(path, "zipped vector data"), zipfile.ZipFile(path) as archive:
        for member in _vector_members(archive):
            name, base = inner_name(member.filename), member.filename.rpartition(".")[0].lower()
            beside = {base + part for part in SHAPEFILE_PARTS if name.suffix == ".shp"}
            parts = [member, *(one for one in archive.infolist() if one.filename.lower() in beside)]
            require(
                sum(one.file_size for one in parts) <= MAX_UNZIPPED_BYTES,
                f"{path} unpacks to more than {MAX_UNZIPPED_BYTES // 2**30} GB, which is the "
                "limit. Unzip it.",
            )
            with tempfile.TemporaryDirectory() as folder:
                for part in parts:
                    part.filename = inner_name(part.filename).name
                    archive.extract(part, folder)
                try:
                    layers += read_layers(Path(folder, name.name))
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


def _read_with_gdal(path: Path, signature: bytes) -> list[Layer]:
    import pyogrio

    layers = []
    quietly = warnings.catch_warnings(action="ignore")
    with reading_labels(path, "vector data"), quietly, _plainly_named(path.absolute()) as plain:
        with path.open("rb") as file:
            if not file.read(len(signature)).startswith(signature):
                raise ValueError(f"it does not start as a {path.suffix} file does")
        spatial = [name for name, kind in pyogrio.list_layers(plain) if kind]
        for name in spatial:
            count = pyogrio.read_info(plain, name, force_feature_count=True)["features"]
            if count > MAX_FEATURES:
                raise ChangenError(
                    f"{path} holds {count:,} features, and the limit is {MAX_FEATURES:,}. Clip it "
                    "to the images, with ogr2ogr -spat."
                )
            about, _, geometries, values = pyogrio.raw.read(plain, name, force_2d=True)
            columns = {key: one.tolist() for key, one in zip(about["fields"], values, strict=True)}
            crs = horizontal(CRS.from_user_input(about["crs"])) if about["crs"] else None
            shapes = shapely.from_wkb(geometries, on_invalid="fix")
            layers.append(layer_of(name if len(spatial) > 1 else path.stem, shapes, columns, crs))
    return layers
