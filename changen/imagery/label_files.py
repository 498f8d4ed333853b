"""Tells which files of a folder are labels, so that none is passed over in silence."""

import logging
import re
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from changen.common.errors import ChangenError, UnreadableScene, require
from changen.common.randomness import evenly_spaced
from changen.imagery.labels.polygons.vector_files import (
    GIS_SUFFIXES,
    LINE_SUFFIXES,
    OUTLINE,
    TEXT_SUFFIXES,
    holds_footprints,
    inner_name,
)
from changen.imagery.listing import File, Listing, listing_of
from changen.imagery.rasters.raster import Raster
from changen.imagery.source import Source

log = logging.getLogger(__name__)

COCO, LABELME, GEOJSON, YOLO = "COCO", "LabelMe", "GeoJSON", "YOLO"
SNIFFED_BYTES, SNIFFED_FILES = 2**16, 64
# What the start or end of such a file holds. Only the first four are read.
SIGNS = {
    ".json": {
        LABELME: r'"shapes"\s*:\s*\[',
        COCO: r'"annotations"\s*:\s*\[\s*(\]|\{[^{}]*"(image_id|segmentation|bbox)")|"category_id"',
        GEOJSON: r'"featurecollection"',
        "a labelling tool's": r'"(shape_attributes|polygonlabels|rectanglelabels|brushlabels|'
        r'exterior|wkt|polygons?|segmentation|annotations)"\s*:',
        "Esri's or TopoJSON": r'"(rings|arcs)"\s*:\s*\[',
    },
    ".txt": {YOLO: r"\A\s*\d+([ \t]+-?[\d.]+(e-?\d+)?){4}", "DOTA": r"(?m)^([\d.]+ ){8}[a-z]"},
    ".xml": {"Pascal VOC or CVAT": r"<annotations?[ >]"},
    ".csv": {"a table of": r"polygon ?\(|\A[^\n]*(wkt|encodedpixels|xmin|x_min|shape_attributes)"},
    ".ndjson": {"a labelling tool's": r'"(annotations|polygon|mask)"'},
    ".parquet": {"GeoParquet": r"primary_column"},
}
OTHER_VECTORS = (
    ".kml",
    ".kmz",
    ".gml",
    ".mif",
    ".dxf",
    ".topojson",
    ".geoparquet",
    ".pbf",
    ".gdbtable",
    ".osm",
)
ARRAYS = (".npy", ".npz", ".mat", ".h5", ".parquet", ".zip", ".rar", ".7z", ".gif", ".gz")
LABEL_WORD = re.compile(
    r"(?<![a-z])(labels?|masks?|gts?|annot\w*|segm?|segmentation\w*|footprints)(?![a-z])"
)
ARCHIVED_MASK = "archived_mask"  # in a listing's memo, the first mask that lies in a tar
MOST_MASK_COLOURS = 32


def sniffed(listing: Listing, file: File) -> str | None:
    """The kind of labels in a text file, by its two ends."""
    with suppress(OSError), (listing.root / file.path).open("rb") as opened:
        ends = opened.read(SNIFFED_BYTES)
        opened.seek(max(len(ends), opened.seek(0, 2) - SNIFFED_BYTES))
        text = (ends + opened.read()).replace(b"\0", b"").decode("ascii", "ignore").lower()
        if '"stac_version"' in text:  # a catalogue's outlines of the images themselves
            return None
        return next(
            (kind for kind, sign in SIGNS[file.suffix].items() if re.search(sign, text)), None
        )
    return None


def label_kinds(listing: Listing) -> dict[File, str]:
    """Of text files. Where thousands lie beside their images, a few are opened."""
    if "label_kinds" not in listing.memo:
        stems = {file.stem for file in listing.rasters}
        groups = defaultdict(list)
        for file in (one for one in listing.files if one.suffix in SIGNS):
            groups[file.suffix, file.stem in stems].append(file)
        found: dict[File, str] = {}
        for files in groups.values():
            sample = evenly_spaced(files, SNIFFED_FILES)
            found |= {file: kind for file in sample if (kind := sniffed(listing, file))}
        listing.memo["label_kinds"] = found
    return listing.memo["label_kinds"]


def vector_files(listing: Listing) -> list[File]:
    """Tables and archives count only alone. Beside other labels they are often their origin."""
    kinds = set(label_kinds(listing).values())
    files = [
        file
        for file in listing.files
        if file.suffix in GIS_SUFFIXES
        or (GEOJSON in kinds and file.suffix == ".json" and sniffed(listing, file) == GEOJSON)
        if not OUTLINE.fullmatch(file.stem)
    ]
    return files or ([] if kinds & {COCO, LABELME, YOLO} else _downloads(listing))


def _downloads(listing: Listing) -> list[File]:
    """Footprints as their publishers hand them out. Of many like files, a few are opened first."""
    if "downloads" not in listing.memo:
        groups = defaultdict(list)
        for file in listing.files:
            if file.suffix in (*LINE_SUFFIXES, *TEXT_SUFFIXES, ".gz", ".zip"):
                groups[file.suffix].append(file)

        def holds(file: File) -> bool:
            is_outline = OUTLINE.fullmatch(inner_name(file.path).stem)
            return not is_outline and holds_footprints(listing.root / file.path)

        listing.memo["downloads"] = sorted(
            file
            for files in groups.values()
            if any(map(holds, evenly_spaced(files, SNIFFED_FILES)))
            for file in filter(holds, files)
        )
    return listing.memo["downloads"]


def check_none_unused(listing: Listing, source: Source) -> None:
    """Without labels in use, any such file stops the run. Beside others it is often their twin."""
    if source.labelled:
        if source.kind in ("folder", "vectors", "coco", "labelme", "yolo"):
            used = {scene.labels for scene in source.scenes} | set(source.unpaired)
            used |= set(source.shapes.other_files if source.shapes else ())
            spare = [path for path, _ in label_files(listing) if path not in used]
            if spare:
                log.warning("%s looks like labels too, but is not used.", listing.root / spare[0])
        return
    require(
        ARCHIVED_MASK not in listing.memo,
        f"{listing.root}/{listing.memo.get(ARCHIVED_MASK)} is a mask, and masks are not read from "
        "tars. Unpack them. To set the masks aside, add --segmenter student.",
    )
    for finder in (label_files(listing), _masks_among_images(listing, source)):
        for path, what in finder:
            raise ChangenError(
                f"{listing.root / path} looks like {what}, but changen cannot use it here. Give "
                "labels as masks in masks/, as polygons in a GeoPackage, Shapefile or GeoJSON, or "
                "as COCO, LabelMe or YOLO polygons. To set labels aside, add --segmenter student."
            )


def label_files(listing: Listing) -> Iterator[tuple[str, str]]:
    stems = Counter(file.stem for file in listing.rasters)
    for file in listing.files:
        if _is_vector(listing, file):
            yield file.path, "vector labels"
        elif file.suffix in ARRAYS and (
            LABEL_WORD.search(file.path.lower())
            or (file.stem in stems and file.suffix in ARRAYS[:3])
        ):
            yield file.path, "labels"
    for file, kind in label_kinds(listing).items():
        if not OUTLINE.fullmatch(file.stem):
            yield file.path, f"{kind} labels"
    yield from ((file.path, "footprints") for file in _downloads(listing))


def _is_vector(listing: Listing, file: File) -> bool:
    """By its name, or by the names that it has packed."""
    if file.suffix not in (".zip", ".gz", ".bz2", ".xz", *GIS_SUFFIXES, *OTHER_VECTORS):
        return False
    names = [re.sub(r"\.(gz|bz2|xz)$", "", file.stem + file.suffix)]
    if file.suffix == ".zip" and not OUTLINE.fullmatch(file.stem):
        with (
            suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile),
            zipfile.ZipFile(listing.root / file.path) as archive,
        ):
            names = archive.namelist()
    return any(
        name.suffix in (*GIS_SUFFIXES, *LINE_SUFFIXES, *OTHER_VECTORS)
        and not OUTLINE.fullmatch(name.stem)
        for name in map(inner_name, names)
    )


def _masks_among_images(listing: Listing, source: Source) -> Iterator[tuple[str, str]]:
    """Masks whose names changen does not know: most files of one sort have only a few colours."""
    if source.kind not in ("folder", "shards"):
        return
    members = {scene.image: scene for scene in source.scenes if scene.archive}

    def opened(file: File) -> Raster:
        if file.path in members:
            return source.open_image(members[file.path])
        return Raster(listing.root / file.path, side_files=False)

    sorts = defaultdict(list)
    for file in listing_of(listing.root, members).files if members else listing.rasters:
        letters = re.sub(r"[\W\d_]+", " ", file.stem)[-12:]
        sorts[file.folders[-1:], letters, file.suffix].append(file)
    largest = sorted(sorts.values(), key=len, reverse=True)[:8]
    for files in largest if len(sorts) > 1 else ():
        sample = evenly_spaced(files, 3)
        counts = [_colour_count(opened, file) for file in sample]
        flat = all(count <= MOST_MASK_COLOURS for count in counts) and max(counts) > 1
        if not flat or 4 * len(files) < len(largest[0]):
            continue
        # One plain file among others is more often a test pattern or a blank, unless it has a twin.
        others = (_size(opened, sort[0]) for sort in largest if sort is not files)
        if len(files) > 1 or _size(opened, files[0]) in others:
            yield sample[int(np.argmax(counts))].path, "a mask, not a photograph"


def _size(opened: Callable[[File], Raster], file: File) -> tuple[int, int] | None:
    with suppress(UnreadableScene):
        raster = opened(file)
        return raster.width, raster.height
    return None


def _colour_count(opened: Callable[[File], Raster], file: File) -> float:
    with suppress(UnreadableScene):
        raster = opened(file)
        if raster.dtype.kind in "iu" and not raster.lossy and raster.held_bytes < 2**28:
            values = raster.overview()
            return np.unique(values[:, :: -(-values.shape[1] // 20_000) | 1], axis=1).shape[1]
    return np.inf
