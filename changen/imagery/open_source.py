"""From what the user typed after `--source` to a list of scenes."""

import logging
import os
from dataclasses import replace
from pathlib import Path
from textwrap import indent
from types import ModuleType

from changen.common.errors import ChangenError, require
from changen.imagery.datasets import fmow, folder, openearthmap, spacenet, tars, xview2
from changen.imagery.labels.class_list import CLASS_FILE_SUFFIXES, parse_classes, read_class_file
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.legend_search import settle_legend
from changen.imagery.listing import Listing, list_files
from changen.imagery.settings import SourceSettings
from changen.imagery.source import Source

log = logging.getLogger(__name__)

LAYOUTS = "layouts"
# In the order in which a folder is tried against them.
KINDS: dict[str, ModuleType] = {
    "shards": tars,
    "xview2": xview2,
    "spacenet": spacenet,
    "fmow": fmow,
    "openearthmap": openearthmap,
}
NAMED_AT_MOST = 5


def open_source(settings: SourceSettings) -> Source:
    """With a segmenter among the settings, any labels are set aside."""
    require(
        settings.source.lower() != LAYOUTS,
        "The source 'layouts' draws masks and has no images. Give a folder of images.",
    )
    listing, layout = _locate(settings)
    source: Source = layout.read(listing)
    if not source.scenes:
        causes = [f"\n  {reason}" for reason in list(source.unpaired.values())[:3]]
        raise ChangenError(
            f"{listing.root} holds no usable image.{''.join(causes)}\n{_expected(layout)}"
        )
    _report_unpaired(source)
    if not source.labelled:
        return source
    if settings.segmenter:
        return replace(source, scenes=[s._replace(labels=None) for s in source.scenes], legend=None)
    listed = parse_classes(settings.classes) if settings.classes else _listed_beside(listing)
    if source.legend and not listed:
        return source
    return replace(source, legend=settle_legend(source, listed))


def _locate(settings: SourceSettings) -> tuple[Listing, ModuleType]:
    kind = settings.source.lower()
    layout = KINDS.get(kind)
    if layout:
        root = settings.root or Path(os.environ.get("CHANGEN_DATA") or "data").expanduser() / kind
        remedy = (
            f"Put the data set there, or give --root DIR, or set CHANGEN_DATA to the folder "
            f"that holds {kind}/."
        )
    else:
        root = (settings.root or Path()) / Path(settings.source).expanduser()
        remedy = f"--source takes a folder, or one of {', '.join([*KINDS, LAYOUTS])}."
    if not root.is_dir():
        problem = "is not a folder" if root.exists() else "does not exist"
        raise ChangenError(f"{root} {problem}. {remedy}\n{_expected(layout or folder)}")
    listing = list_files(root)
    recognised = (candidate for candidate in KINDS.values() if candidate.recognise(listing))
    return listing, layout or next(recognised, folder)


def _expected(layout: ModuleType) -> str:
    return f"Expected:\n{indent(layout.TREE, '  ')}"


def _listed_beside(listing: Listing) -> Legend | None:
    for file in listing.files:
        if file.folders:
            break
        if file.stem == "classes" and file.suffix in CLASS_FILE_SUFFIXES:
            return read_class_file(listing.root / file.path)
    return None


def _report_unpaired(source: Source) -> None:
    reasons = list(source.unpaired.values())
    for reason in reasons[:NAMED_AT_MOST]:
        log.warning("Skipped: %s", reason)
    if len(reasons) > NAMED_AT_MOST:
        log.warning("Skipped %d files in all that lack their image or mask.", len(reasons))
