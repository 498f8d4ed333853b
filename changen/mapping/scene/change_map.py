"""`changen detect`: the files that show where a scene has changed."""

import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning

from changen.common.errors import require
from changen.common.files.storage import PARTIAL_SUFFIX, atomic_path, naming
from changen.common.tiles import IGNORE, Mask, Window
from changen.detectors.windows import Piece
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.rasters.raster import GDAL_OPTIONS
from changen.mapping.outputs import geopackage
from changen.mapping.outputs.geojson import write_geojson
from changen.mapping.outputs.overlay import Overlay
from changen.mapping.outputs.paths import require_own
from changen.mapping.outputs.raster_files import ScratchRaster
from changen.mapping.polygons.analysis import Analysis, Answers
from changen.mapping.polygons.areas import region_area
from changen.mapping.polygons.kinds import DamageKinds, Kinds
from changen.mapping.report.page import report_page
from changen.mapping.scene.rasters import by_building, without, write_rasters


class PackedMap:
    """A change map in memory, compressed piece by piece, so that a huge one takes little."""

    def __init__(self, width: int, height: int) -> None:
        self.shape, self.changed, self.valid = (height, width), 0, 0
        self._pieces: list[tuple[Window, bytes]] = []

    @property
    def changed_share(self) -> float:
        return self.changed / self.valid

    def add(self, window: Window, change: Mask) -> None:
        self._pieces.append((window, zlib.compress(change.tobytes(), 1)))
        self.changed += int(np.count_nonzero(change == 1))
        self.valid += int(np.count_nonzero(change != IGNORE))

    def unpacked(self) -> Mask:
        whole = np.full(self.shape, IGNORE, np.uint8)
        for window, packed in self._pieces:
            values = np.frombuffer(zlib.decompress(packed), np.uint8)
            whole[window.slices] = values.reshape(window.height, window.width)
        return whole


class Mapped(NamedTuple):
    pixels: PackedMap
    figures: dict[str, Any]


def write_change_map(
    pieces: Iterable[Piece],
    dates: TwoDates,
    paths: dict[str, Path],
    analysis: Analysis | None = None,
    about: dict[str, Any] | None = None,
) -> Mapped:
    """No file gets its name until all are whole. Without paths, the map is only returned.

    Args:
        analysis: Without any, no polygon is traced, and the overlay marks changed pixels.
        about: What the figures say of the run.
    """
    found, overlay = PackedMap(dates.width, dates.height), Overlay(dates.width, dates.height)
    kinds = analysis.kinds if analysis else Kinds()

    frames, seen = [], []

    def tallied() -> Iterator[Piece]:
        for piece in packed(pieces):
            frames.append(piece.frame)
            seen.append(region_area(piece.prediction.change != IGNORE, piece.frame.kept, dates))
            if paths.keys() & {"overlay", "report"}:
                overlay.add(piece)
            yield piece
        dates.tell_clouds()
        require(found.valid > 0, f"{dates.name} have no pixel with data in common.")

    def packed(pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            found.add(piece.frame.kept, piece.prediction.change)
            yield piece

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
        layers = analysis.layers if analysis else set()
        rasters = write_rasters(
            tallied(), kinds, dates, paths, layers, scratch, made.get("instances")
        )
        require_own(paths)  # again, as a large scene takes hours

        def written() -> dict[str, Path]:
            return {role: raster.path for role, raster in rasters.items()}

        def write_anew(pieces: Iterable[Piece]) -> None:
            nonlocal found, rasters
            found, place = PackedMap(dates.width, dates.height), Path(tempfile.mkdtemp(dir=scratch))
            rasters = write_rasters(packed(pieces), kinds, dates, paths, layers, place, None)

        answers = None
        if analysis:
            reviewed = analysis.trace(written(), dates)
            if reviewed.rejected:
                write_anew(without(frames, reviewed.found.traced[reviewed.rejected], written()))
            answers = analysis.answer(reviewed, written(), dates, sum(seen))
            if isinstance(kinds, DamageKinds):
                layers = set()
                write_anew(by_building(frames, answers.changes, written()["probability"]))
        figures = (about or {}) | {"changed_share": found.changed_share}
        figures |= (answers.figures if answers else {}) | dates.figures()
        with naming(main) if main else nullcontext():
            if "overlay" in paths:
                _write_overlay(made["overlay"], overlay, answers, kinds, dates)
            if answers:
                _write_vectors(made, paths, answers, kinds, dates)
            if analysis and answers and "report" in paths:
                page = report_page(paths["report"], figures, analysis, answers, overlay, dates)
                made["report"].write_text(page, "utf-8", "replace")
        _publish(paths, rasters, made)
    return Mapped(found, figures)


def _write_overlay(
    path: Path, overlay: Overlay, answers: Answers | None, kinds: Kinds, dates: TwoDates
) -> None:
    legend = kinds.legend()
    if answers and (kinds.classes or answers.reviewed.rejected):
        values = answers.changes.columns[kinds.coloured_by]
        overlay.mark(answers.changes.shapes, [kinds.colours[value] for value in values])
        legend = kinds.legend(values)
    overlay.write(path, legend, dates)


def _write_vectors(
    made: dict[str, Path], paths: dict[str, Path], answers: Answers, kinds: Kinds, dates: TwoDates
) -> None:
    """Footprints that have no file of their own are a further layer of the polygons'."""
    layers = (
        {"polygons": [answers.changes.as_features(kinds, dates)]} if "polygons" in paths else {}
    )
    if answers.checked:
        role = "footprints" if "footprints" in paths else "polygons"
        layers.setdefault(role, []).append(answers.checked.features)
    for role in layers.keys() & paths.keys():
        if made[role].suffix == ".gpkg":
            geopackage.write_layers(made[role], paths[role], layers[role])
        else:
            write_geojson(made[role], *layers[role])


def _publish(
    paths: dict[str, Path], rasters: dict[str, ScratchRaster], made: dict[str, Path]
) -> None:
    def is_package(role: str) -> bool:
        return paths[role].suffix.lower() == ".gpkg" and geopackage.is_begun(paths[role])

    with ExitStack() as renames:
        for role in sorted(paths, key=is_package):  # as a GeoPackage's update cannot be taken back
            if role in rasters:
                rasters[role].copy_to(renames.enter_context(atomic_path(paths[role])))
            elif is_package(role):
                geopackage.update(paths[role], made[role])
            else:  # it may lie on another disk
                shutil.move(made[role], renames.enter_context(atomic_path(paths[role])))
