"""Tells which files of a folder are labels, so that none is passed over in silence."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.sampling import evenly_spaced
from changen.imagery.labels.vector_files import GIS_SUFFIXES
from changen.imagery.listing import File, Listing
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
    },
    ".txt": {YOLO: r"\A\s*\d+([ \t]+-?[\d.]+(e-?\d+)?){4}", "DOTA": r"(?m)^([\d.]+ ){8}[a-z]"},
    ".xml": {"Pascal VOC or CVAT": r"<annotations?[ >]"},
    ".csv": {"a table of": r"polygon ?\(|\A[^\n]*(wkt|encodedpixels|xmin|x_min|shape_attributes)"},
    ".ndjson": {"a labelling tool's": r'"(annotations|polygon|mask)"'},
}
OTHER_VECTORS = (
    ".kml",
    ".kmz",
    ".gml",
    ".mif",
    ".dxf",
    ".topojson",
    ".geojsonl",
    ".gdbtable",
    ".osm",
)
ARRAYS = (".npy", ".npz", ".mat", ".h5", ".parquet", ".zip", ".rar", ".7z", ".gif")
LABEL_WORD = re.compile(
    r"(?<![a-z])(labels?|masks?|gts?|annot\w*|segm?|segmentation\w*|footprints)(?![a-z])"
)
# Vector files that show where the images lie, and not what is in them.
OUTLINE = re.compile(
    r"(.+[-_ ])?(aoi|roi|boundary|bounds|extent|(tile[-_ ]?)?index|grid|study[-_ ]?area|metadata)"
)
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
    as_json = GEOJSON in label_kinds(listing).values()
    return [
        file
        for file in listing.files
        if file.suffix in GIS_SUFFIXES
        or (as_json and file.suffix == ".json" and sniffed(listing, file) == GEOJSON)
        if not OUTLINE.fullmatch(file.stem)
    ]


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
        if file.suffix in (*GIS_SUFFIXES, *OTHER_VECTORS) and not OUTLINE.fullmatch(file.stem):
            yield file.path, "vector labels"
        elif file.suffix in ARRAYS and (
            LABEL_WORD.search(file.path.lower())
            or (file.stem in stems and file.suffix in ARRAYS[:3])
        ):
            yield file.path, "labels"
    for file, kind in label_kinds(listing).items():
        if not OUTLINE.fullmatch(file.stem):
            yield file.path, f"{kind} labels"


def _masks_among_images(listing: Listing, source: Source) -> Iterator[tuple[str, str]]:
    """Masks whose names changen does not know: most files of one sort have only a few colours."""
    if source.kind != "folder":
        return
    sorts = defaultdict(list)
    for file in listing.rasters:
        letters = re.sub(r"[\W\d_]+", " ", file.stem)[-12:]
        sorts[file.folders[-1:], letters, file.suffix].append(file)
    largest = sorted(sorts.values(), key=len, reverse=True)[:8]
    for files in largest if len(sorts) > 1 else ():
        sample = evenly_spaced(files, 3)
        counts = [_colour_count(listing, file) for file in sample]
        flat = all(count <= MOST_MASK_COLOURS for count in counts) and max(counts) > 1
        if not flat or 4 * len(files) < len(largest[0]):
            continue
        # One plain file among others is more often a test pattern or a blank, unless it has a twin.
        others = (_size(listing, sort[0]) for sort in largest if sort is not files)
        if len(files) > 1 or _size(listing, files[0]) in others:
            yield sample[int(np.argmax(counts))].path, "a mask, not a photograph"


def _size(listing: Listing, file: File) -> tuple[int, int] | None:
    with suppress(UnreadableScene):
        raster = Raster(listing.root / file.path, side_files=False)
        return raster.width, raster.height
    return None


def _colour_count(listing: Listing, file: File) -> float:
    with suppress(UnreadableScene):
        raster = Raster(listing.root / file.path, side_files=False)
        if raster.dtype.kind in "iu" and not raster.lossy and raster.held_bytes < 2**28:
            values = raster.overview()
            return np.unique(values[:, :: -(-values.shape[1] // 20_000) | 1], axis=1).shape[1]
    return np.inf
