"""Running and exporting detectors: `detect`, `evaluate`, `pseudo_label` and `export_detector`."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from changen.api.job import Written, job
from changen.common.errors import ChangenError, require_extra
from changen.common.progress import progress
from changen.detectors.exporting.settings import ExportDetectorSettings
from changen.detectors.settings import DetectSettings, EvalSettings, PseudoLabelSettings
from changen.evaluation.scores import Scores

if TYPE_CHECKING:
    from changen.common.tiles import Mask, Region
    from changen.mapping.scene.change_map import PackedMap


@dataclass(frozen=True)
class DetectResult:
    changed_share: float  # of the pixels that have data
    files: dict[str, Path]  # by what they hold, such as 'change' and 'overlay'
    _map: "PackedMap | None" = field(repr=False)
    offset: tuple[float, float] | None = None  # of the later date, in pixels right and down
    figures: dict[str, Any] = field(default_factory=dict, repr=False)  # what --json prints
    remaining: int = 0  # blocks that other parts have yet to do; until then there is no map

    @cached_property
    def change(self) -> "Mask":
        """(height, width): 1 where the ground has changed, else 0."""
        return (self._unpacked() == 1).view("uint8")

    @cached_property
    def no_data(self) -> "Region":
        """(height, width): true where either date has no data."""
        return self._unpacked() > 1

    def _unpacked(self) -> "Mask":
        if self._map is None:
            raise ChangenError("There is no map until every part has run.")
        return self._map.unpacked()


@dataclass(frozen=True)
class PseudoLabelResult:
    out: Path
    pairs: int


@job(DetectSettings)
def detect(settings: DetectSettings) -> DetectResult:
    """Map the change between two images of any size, or two folders of tiles."""
    from changen.mapping.run import Run

    mapped, paths, offset, remaining = Run(settings)()
    if mapped is None:
        return DetectResult(math.nan, {}, None, None, {"remaining": remaining}, remaining)
    return DetectResult(mapped.pixels.changed_share, paths, mapped.pixels, offset, mapped.figures)


@job(EvalSettings)
def evaluate(settings: EvalSettings) -> Scores:
    """Score a detector on labelled real pairs."""
    from changen.imagery.datasets.paired.splits import open_pairs

    pairs = open_pairs(settings.data, settings.split, ("test", "val", "train"), settings.bands)

    from changen.detectors.open_detector import open_mapper
    from changen.evaluation.scoring import score

    mapper = open_mapper(settings)
    with progress("pair", len(pairs.pairs)) as advance:
        reading: dict[str, Any] = {
            "pixel_size": settings.pixel_size,
            "register": settings.register == "auto",
        }
        return Scores(
            **score(mapper, pairs, settings.class_map, advance, settings.points, **reading)
        )


@job(PseudoLabelSettings)
def pseudo_label(settings: PseudoLabelSettings) -> PseudoLabelResult:
    """Label real pairs with a detector, by default AnyChange. Run it again to resume."""
    from changen.imagery.datasets.paired.splits import TRAIN, open_pairs

    pairs = open_pairs(settings.data, settings.split, (TRAIN,), settings.bands, labelled=False)

    from changen.common.files.ownership import require_own_record
    from changen.detectors.open_detector import open_mapper
    from changen.mapping.pseudo_labels import (
        RECORD_NAME,
        claim_folder,
        write_pseudo_labels,
    )

    require_own_record(settings.out / RECORD_NAME, "labels", "data_fingerprint")
    mapper = open_mapper(settings)
    record = claim_folder(settings.out, pairs, settings, mapper)
    with progress("pair", len(pairs.pairs)) as advance:
        count = write_pseudo_labels(mapper, pairs, settings.out, record, advance)
    return PseudoLabelResult(settings.out, count)


@job(ExportDetectorSettings)
def export_detector(settings: ExportDetectorSettings) -> Written:
    """Write a trained detector as an ONNX graph, or its backbone as a folder for timm."""
    if settings.format == "onnx":
        require_extra("onnx", "Exporting to ONNX", "onnx", "onnxruntime", "onnxscript")
        from changen.detectors.exporting.onnx_graph import export_onnx

        export_onnx(settings)
    else:
        from changen.detectors.exporting.timm_folder import export_timm

        export_timm(settings)
    return Written(settings.out)
