"""`changen detect`: the files that show where a scene has changed."""

import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import shapely
from rasterio.errors import NotGeoreferencedWarning

from changen.common.errors import require
from changen.common.files.full_disk import naming
from changen.common.files.ownership import write_picture
from changen.common.files.storage import PARTIAL_SUFFIX, atomic_path
from changen.detectors.mapping import geopackage
from changen.detectors.mapping.answers.kinds import Kinds
from changen.detectors.mapping.answers.questions import Answers, Questions
from changen.detectors.mapping.answers.report import report_page
from changen.detectors.mapping.captions import captioned, scale_bar, short_names
from changen.detectors.mapping.drafts import write_drafts
from changen.detectors.mapping.features import CHANGE_LAYER, Features
from changen.detectors.mapping.output_paths import require_own
from changen.detectors.mapping.overlay import Overlay
from changen.detectors.mapping.packed_map import PackedMap
from changen.detectors.mapping.raster_files import Draft
from changen.detectors.mapping.vector_output import write_features
from changen.detectors.mapping.windows import Piece
from changen.imagery.rasters.georeferencing import apply
from changen.imagery.rasters.raster import GDAL_OPTIONS
from changen.imagery.rasters.two_dates import TwoDates


class Mapped(NamedTuple):
    pixels: PackedMap
    figures: dict[str, Any]


def write_change_map(
    pieces: Iterable[Piece],
    dates: TwoDates,
    paths: dict[str, Path],
    questions: Questions | None = None,
    about: dict[str, Any] | None = None,
) -> Mapped:
    """No file gets its name until all are whole. Without paths, the map is only returned.

    Args:
        questions: Without any, no polygon is traced, and the overlay marks changed pixels.
        about: What the figures say of the run.
    """
    found, overlay = PackedMap(dates.width, dates.height), Overlay(dates.width, dates.height)
    kinds = questions.kinds if questions else Kinds()

    def tallied() -> Iterator[Piece]:
        for piece in pieces:
            found.add(piece.frame.kept, piece.prediction.change)
            if paths.keys() & {"overlay", "report"}:
                overlay.add(piece)
            yield piece
        require(found.valid > 0, f"{dates.name} have no pixel with data in common.")

    for path in paths.values():
        path.parent.mkdir(parents=True, exist_ok=True)
    main = next(iter(paths.values()), None)
    with (
        rasterio.Env(**GDAL_OPTIONS),
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".", main and main.parent) as folder,
    ):
        scratch = Path(folder).absolute()
        made = {role: scratch / f"{role}{path.suffix.lower()}" for role, path in paths.items()}
        layers = questions.layers if questions else set()
        drafts = write_drafts(
            tallied(), kinds, dates, paths, layers, scratch, made.get("instances")
        )
        require_own(paths)  # again, as a large scene takes hours
        drafted = {role: draft.path for role, draft in drafts.items()}
        answers = questions.answer(drafted, dates, found.valid) if questions else None
        figures = (about or {}) | {"changed_share": found.changed_share}
        figures |= (answers.figures if answers else {}) | dates.figures()
        with naming(main) if main else nullcontext():
            if "overlay" in paths:
                _write_overlay(made["overlay"], overlay, answers, kinds, dates)
            if answers:
                _write_vectors(made, paths, answers, kinds, dates)
            if questions and answers and "report" in paths:
                page = report_page(figures, questions, answers, overlay, dates)
                made["report"].write_text(page, "utf-8", "replace")
        _publish(paths, drafts, made)
    return Mapped(found, figures)


def _write_overlay(
    path: Path, overlay: Overlay, answers: Answers | None, kinds: Kinds, dates: TwoDates
) -> None:
    legend = kinds.legend()
    if answers and kinds.classes:
        values = answers.changes.columns[kinds.coloured_by]
        overlay.mark(answers.changes.shapes, [kinds.colours[value] for value in values])
        legend = kinds.legend(values)
    bar = scale_bar(dates.width, dates.metres)
    bar = bar._replace(pixels=bar.pixels / overlay.step)
    write_picture(path, captioned(overlay.picture(), short_names(dates.names), legend, bar))


def _write_vectors(
    made: dict[str, Path], paths: dict[str, Path], answers: Answers, kinds: Kinds, dates: TwoDates
) -> None:
    """Footprints that have no file of their own are a further layer of the polygons'."""
    checked = [answers.checked.features] if answers.checked else []
    if "footprints" in paths:
        write_features(made["footprints"], paths["footprints"], [checked.pop()])
    if "polygons" in paths:
        shapes, to_map = answers.changes.shapes, dates.grid.transform
        placed = shapely.transform(shapes, lambda at: np.transpose(apply(to_map, *at.T)))
        changes = Features(
            CHANGE_LAYER,
            shapely.orient_polygons(placed),
            answers.changes.columns,
            dates.crs,
            kinds.coloured_by,
            kinds.colours,
            {"area": float, "pixels": int, "confidence": float, "grade": int},
        )
        write_features(made["polygons"], paths["polygons"], [changes, *checked])


def _publish(paths: dict[str, Path], drafts: dict[str, Draft], made: dict[str, Path]) -> None:
    def is_package(role: str) -> bool:
        return paths[role].suffix.lower() == ".gpkg" and geopackage.is_begun(paths[role])

    with ExitStack() as renames:
        for role in sorted(paths, key=is_package):  # as a GeoPackage's update cannot be taken back
            if role in drafts:
                drafts[role].copy_to(renames.enter_context(atomic_path(paths[role])))
            elif is_package(role):
                geopackage.update(paths[role], made[role])
            else:  # it may lie on another disk
                shutil.move(made[role], renames.enter_context(atomic_path(paths[role])))
