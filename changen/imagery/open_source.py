"""From what the user typed after `--source` to a list of scenes."""

import logging
import os
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from textwrap import indent
from types import ModuleType

from changen.common.class_names import is_graded
from changen.common.errors import ChangenError, UnreadableScene, require
from changen.common.progress import counted
from changen.imagery.datasets import (
    coco,
    deepglobe,
    flair,
    fmow,
    folder,
    isprs,
    labelme,
    openearthmap,
    spacenet,
    spacenet7,
    tars,
    vectors,
    voc,
    xview2,
    yolo,
)
from changen.imagery.datasets.revisits import find_revisits
from changen.imagery.label_files import check_none_unused
from changen.imagery.labels.class_list import (
    CLASS_FILE_STEMS,
    CLASS_FILE_SUFFIXES,
    parse_classes,
    read_class_file,
)
from changen.imagery.labels.legend import BUILDINGS, Legend
from changen.imagery.labels.legend_search import settle_legend
from changen.imagery.labels.polygons.footprints import counted_from_zero
from changen.imagery.labels.polygons.shapes import legend_of_shapes
from changen.imagery.listing import Listing, list_files
from changen.imagery.rasters.bands import colour_bands, describe_bands
from changen.imagery.rasters.georeferencing import SIDE_SUFFIXES
from changen.imagery.rasters.raster import RASTER_SUFFIXES
from changen.imagery.settings import SourceSettings
from changen.imagery.source import Reading, Source
from changen.imagery.splits import read_chosen

log = logging.getLogger(__name__)

LAYOUTS = "layouts"
# The data sets that `--source` takes by name.
KINDS: dict[str, ModuleType] = {
    "shards": tars,
    "xview2": xview2,
    "spacenet": spacenet,
    "fmow": fmow,
    "openearthmap": openearthmap,
}
# In the order in which a folder is tried against them. Failing all, it is a plain folder.
READERS = (
    tars,
    xview2,
    spacenet7,
    spacenet,
    flair,
    isprs,
    voc,
    deepglobe,
    vectors,
    fmow,
    openearthmap,
)
TOOL_EXPORTS = (coco, labelme, yolo)
NAMED_AT_MOST, PEEKED_SCENES = 5, 8


def open_source(settings: SourceSettings) -> Source:
    require(
        settings.source.lower() != LAYOUTS,
        "The source 'layouts' draws masks and has no images. Give a folder of images.",
    )
    listing, source = read_chosen(_listed(settings), settings.split, partial(_read, settings))
    if not source.scenes:
        causes = [f"\n  {reason}" for reason in list(source.unpaired.values())[:3]]
        reader = _reader(settings, listing)
        raise ChangenError(
            f"{listing.root} holds no usable image.{''.join(causes)}\n{_expected(reader)}"
        )
    _report_unpaired(source)
    beside = [file for file in listing.files if file.suffix in SIDE_SUFFIXES]
    bands = settings.bands or source.reading.bands
    reading = Reading(bands, settings.gsd, bool(beside))
    # A viewer rewrites an image's .aux.xml whenever it shows it.
    placing = tuple(file.path for file in beside if file.suffix != ".xml")
    source = replace(source, reading=reading, placing_files=placing)
    if settings.labels_aside and source.labelled:
        scenes = [scene._replace(labels=None) for scene in source.scenes]
        source = replace(source, scenes=scenes, legend=None, shapes=None)
    if source.labelled:
        source = replace(source, legend=_legend(source, listing, settings))
    log.info("%s", _summary(source, settings))
    return source


def source_root(settings: SourceSettings) -> Path:
    if (kind := settings.source.lower()) in KINDS:
        return settings.root or Path(os.environ.get("CHANGEN_DATA") or "data").expanduser() / kind
    return (settings.root or Path()) / Path(settings.source).expanduser()


def _listed(settings: SourceSettings) -> Listing:
    kind, root = settings.source.lower(), source_root(settings)
    reader = KINDS.get(kind)
    if not root.is_dir():
        remedy = f"--source takes a folder, or one of {', '.join([*KINDS, LAYOUTS])}."
        if reader:
            remedy = (
                f"Put the data set there, or give --root DIR, or set CHANGEN_DATA to the folder "
                f"that holds {kind}/."
            )
        problem = "is not a folder" if root.exists() else "does not exist"
        raise ChangenError(f"{root} {problem}. {remedy}\n{_expected(reader or folder)}")
    return list_files(root)


def _reader(settings: SourceSettings, listing: Listing) -> ModuleType:
    return KINDS.get(settings.source.lower()) or _recognise(listing, settings.labels_aside)


def _read(settings: SourceSettings, listing: Listing) -> Source:
    reader = _reader(settings, listing)
    others: dict[str, tuple[str, ...]] = {}
    if reader in (folder, fmow):
        listing, others = find_revisits(listing, reader is fmow, settings.labels_aside)
    if reader is folder:
        source = folder.read(listing, settings.labels_aside)
    elif reader is xview2 and settings.classes and is_graded(parse_classes(settings.classes).names):
        source = xview2.read(listing, xview2.AFTER)
    else:
        source = reader.read(listing)
    if source.scenes and not settings.labels_aside:
        check_none_unused(listing, source)
    return replace(source, revisits=others)


def _recognise(listing: Listing, labels_aside: bool) -> ModuleType:
    reader = next((one for one in READERS if one.recognise(listing)), folder)
    if (
        reader is vectors
        and labels_aside
        and not any(one.suffix == ".geojson" for one in listing.files)
    ):
        return folder  # images that these files do not cover are as good as the others
    if reader is not folder or labels_aside:
        return reader
    has_masks = any(file.is_raster for file in folder.split_by_role(listing)[1])
    return next((one for one in TOOL_EXPORTS if not has_masks and one.recognise(listing)), folder)


def _expected(reader: ModuleType) -> str:
    return f"Expected:\n{indent(reader.TREE, '  ')}"


def _legend(source: Source, listing: Listing, settings: SourceSettings) -> Legend:
    listed = parse_classes(settings.classes) if settings.classes else None
    if not listed and source.kind != "yolo":  # its class files have no background
        listed = _listed_beside(listing)
    if source.shapes is None:
        require(
            settings.class_field is None,
            f"--class-field is for polygons, and {source.root} has masks.",
        )
        return source.legend if source.legend and not listed else settle_legend(source, listed)
    used = source.shapes.survey(source.scenes, settings.class_field, listed)
    if any(str(scene.labels).lower().endswith(RASTER_SUFFIXES) for scene in source.scenes):
        return settle_legend(source, listed)
    if source.shapes.zero_is_an_object:
        source.shapes.renamed = counted_from_zero(used, listed)
    used = [source.shapes.renamed.get(name, name) for name in used]
    legend = legend_of_shapes(used, listed, source.root)
    return source.legend or legend if legend is BUILDINGS else legend


def _listed_beside(listing: Listing) -> Legend | None:
    """At the root; Roboflow puts its list into each split."""
    files = [
        file
        for file in listing.files
        if file.stem in CLASS_FILE_STEMS and file.suffix in CLASS_FILE_SUFFIXES
        if not file.folders or file.stem == "_classes"
    ]
    first = min(files, key=lambda file: CLASS_FILE_STEMS.index(file.stem), default=None)
    return read_class_file(listing.root / first.path) if first else None


def _summary(source: Source, settings: SourceSettings) -> str:
    lines = [
        f"Found {counted(len(source.scenes), 'image')} in {source.root} (layout: {source.kind})."
    ]
    if source.legend is None:
        is_outlined = settings.segmenter or not settings.labels_aside
        instead = "outlined" if is_outlined else "model-labelled"
        own = "set aside" if settings.labels_aside else "none"
        lines.append(f"labels: {own}, so objects are {instead}")
    else:
        numbered = "masks that number each object (if those are classes, name them in a class list)"
        masks = numbered if source.legend.instances else "masks"
        lines.append(f"labels: {source.shapes.description if source.shapes else masks}")
        lines.append(f"classes: {source.legend.describe()}")
    for scene in source.scenes[:PEEKED_SCENES]:
        with suppress(UnreadableScene):  # reported when its turn comes
            raster, reading = source.open_image(scene), source.reading
            bands = colour_bands(raster, reading.bands)
            lines.append(f"bands: {describe_bands(raster, bands)}")
            break
    return "\n  ".join(lines)


def _report_unpaired(source: Source) -> None:
    reasons = list(source.unpaired.values())
    for reason in reasons[:NAMED_AT_MOST]:
        log.warning("Skipped: %s", reason)
    if len(reasons) > NAMED_AT_MOST:
        log.warning("Skipped %d files in all that lack their image or labels.", len(reasons))
