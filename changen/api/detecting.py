"""Running detectors: `detect`, `evaluate` and `pseudo_label`."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from changen.api.job import job
from changen.common.progress import progress
from changen.detectors.settings import DetectSettings, EvalSettings, PseudoLabelSettings
from changen.evaluation.scores import Scores

if TYPE_CHECKING:
    from changen.common.tiles import Mask, Region
    from changen.detectors.mapping.packed_map import PackedMap


@dataclass(frozen=True)
class DetectResult:
    changed_share: float  # of the pixels that have data
    files: dict[str, Path]  # by what they hold, such as 'change' and 'overlay'
    _map: "PackedMap" = field(repr=False)
    offset: tuple[float, float] | None = None  # of the later date, in pixels right and down

    @cached_property
    def change(self) -> "Mask":
        """(height, width): 1 where the ground has changed, else 0."""
        return (self._map.unpacked() == 1).view("uint8")

    @cached_property
    def no_data(self) -> "Region":
        """(height, width): true where either date has no data."""
        return self._map.unpacked() > 1


@dataclass(frozen=True)
class PseudoLabelResult:
    out: Path
    pairs: int


@job(DetectSettings)
def detect(settings: DetectSettings) -> DetectResult:
    """Map the change between two images of any size, and draw an overlay beside the map."""
    from changen.detectors.points import Point
    from changen.imagery.rasters.two_dates import TwoDates

    points = [Point.parse(one) for one in settings.point or ()]
    dates = TwoDates(settings.before, settings.after, settings.bands, gsd=settings.gsd)
    points = [point.placed_on(dates) for point in points]

    from changen.detectors.mapping.change_map import write_change_map
    from changen.detectors.mapping.output_paths import output_paths
    from changen.detectors.open_detector import open_anychange, open_mapper

    mapper = open_anychange(settings).like(points) if points else open_mapper(settings)
    mapper = mapper.suited_to(dates, rescale=not settings.gsd)
    paths = output_paths(settings.out, settings.probability, mapper, dates)
    offset = dates.register() if settings.register == "auto" else None
    with progress("window", mapper.count(dates)) as advance:
        found = write_change_map(mapper, dates, paths, advance)
    return DetectResult(found.changed_share, paths, found, offset)


@job(EvalSettings)
def evaluate(settings: EvalSettings) -> Scores:
    """Score a detector on labelled real pairs."""
    from changen.imagery.datasets.paired.splits import open_pairs

    pairs = open_pairs(settings.data, settings.split, ("test", "val", "train"), settings.bands)

    from changen.detectors.open_detector import open_mapper
    from changen.evaluation.scoring import score

    mapper = open_mapper(settings)
    with progress("pair", len(pairs.pairs)) as advance:
        return Scores(**score(mapper, pairs, settings.class_map, advance, settings.points))


@job(PseudoLabelSettings)
def pseudo_label(settings: PseudoLabelSettings) -> PseudoLabelResult:
    """Label real pairs with a detector, by default AnyChange. Run it again to resume."""
    from changen.imagery.datasets.paired.splits import TRAIN, open_pairs

    pairs = open_pairs(settings.data, settings.split, (TRAIN,), settings.bands, labelled=False)

    from changen.common.files.ownership import require_own_record
    from changen.detectors.mapping.pseudo_labels import (
        RECORD_NAME,
        claim_folder,
        write_pseudo_labels,
    )
    from changen.detectors.open_detector import open_mapper

    require_own_record(settings.out / RECORD_NAME, "labels", "data_fingerprint")
    record, mapper = claim_folder(settings.out, pairs, settings), open_mapper(settings)
    with progress("pair", len(pairs.pairs)) as advance:
        count = write_pseudo_labels(mapper, pairs, settings.out, record, advance)
    return PseudoLabelResult(settings.out, count)
