"""Which segmenter a command uses: the user's choice, else that of the run which it resumes, else
the model's, else the student."""

import logging
from typing import Any

from changen.common.errors import ChangenError, require
from changen.imagery.settings import SourceSettings
from changen.segmenters.cache import SegmentCache
from changen.segmenters.regions import RegionSegmenter
from changen.segmenters.sam.checkpoints import Checkpoint, find_checkpoint
from changen.segmenters.sam.segmenter import SamSegmenter, StockSamSegmenter
from changen.segmenters.segmenter import Segmenter
from changen.segmenters.student.segmenter import StudentSegmenter

log = logging.getLogger(__name__)

DEFAULT = "student"
Record = dict[str, Any]


def open_segments(
    settings: SourceSettings,
    trained_with: Record | None = None,
    device: str = "auto",
    begun_with: Record | None = None,
    precision: str = "auto",
) -> SegmentCache:
    """The records are those of the model, and of the run that is being resumed."""
    trained = trained_with or {}
    recorded = trained
    if begun_with and not _is_same(begun_with, trained):  # only a model's tells where SAM lies
        recorded = begun_with
    name = settings.segmenter or ("sam" if settings.checkpoint else recorded.get("name", DEFAULT))
    segmenter: Segmenter
    if name == "sam":
        own = recorded if recorded.get("name") == name else {}
        segmenter = _sam(settings, own, device, precision)
    else:
        require(name in (DEFAULT, "regions"), f"The segmenter '{name}' needs a newer changen.")
        require(
            not (settings.checkpoint or settings.sam_masks or _sam_choices(settings)),
            "--checkpoint, --points-per-side and the --sam flags go with --segmenter sam.",
        )
        segmenter = StudentSegmenter(device) if name == DEFAULT else RegionSegmenter()
    if trained and not _is_same(segmenter.record, trained):
        log.warning(
            "The model was trained on contours from %s, and is given contours from %s.",
            *map(_describe, (trained, segmenter.record)),
        )
    return SegmentCache(segmenter, settings.cache_dir)


def record_for_model(segmenter: Segmenter) -> Record:
    """With the checkpoint's place, so that synthesis needs no flag to find it."""
    if isinstance(segmenter, SamSegmenter):
        return segmenter.record | {"checkpoint": segmenter.checkpoint.name}
    return segmenter.record


def _is_same(record: Record, models: Record) -> bool:
    return record == {key: value for key, value in models.items() if key != "checkpoint"}


def _describe(record: Record) -> str:
    if record["name"] != "sam":
        return f"'{record['name']}'"
    details = {key: record[key] for key in record if key not in ("name", "version", "checkpoint")}
    return f"SAM ({', '.join(f'{key} {str(value)[:8]}' for key, value in details.items())})"


def _sam_choices(settings: SourceSettings) -> Record:
    given = {
        "points_per_side": settings.points_per_side,
        "block": settings.sam_block,
        "min_quality": settings.sam_quality,
        "min_stability": settings.sam_stability,
    }
    return {name: value for name, value in given.items() if value is not None}


def _sam(settings: SourceSettings, recorded: Record, device: str, precision: str) -> SamSegmenter:
    checkpoint, chosen = _checkpoint(settings, recorded), _sam_choices(settings)
    log.info("Segmenting with SAM from %s.", checkpoint.name)
    if recorded.get("sha256") != checkpoint.sha256:  # its filters may not suit other weights
        recorded = {key: recorded[key] for key in ("points_per_side", "block") if key in recorded}
    was_stock = "sha256" in recorded and "version" not in recorded
    if settings.sam_masks == "stock" or (was_stock and not settings.sam_masks):
        require(
            chosen.keys() <= {"points_per_side"},
            "--sam-block, --sam-quality and --sam-stability go with --sam-masks objects.",
        )
        return StockSamSegmenter(checkpoint, recorded | chosen, device, precision)
    return SamSegmenter(checkpoint, recorded | chosen, device, precision)


def _checkpoint(settings: SourceSettings, recorded: Record) -> Checkpoint:
    """Weights that the user does not name must be the recorded ones."""
    if settings.checkpoint or not recorded:
        return find_checkpoint(settings.checkpoint)
    place = recorded.get("checkpoint")
    try:
        checkpoint = find_checkpoint(place)
    except ChangenError as error:
        raise ChangenError(
            f"SAM needs --checkpoint, as the recorded one is gone. {error}"
        ) from error
    require(
        checkpoint.sha256 == recorded["sha256"],
        f"{place} has changed since the model was trained. Confirm it with --checkpoint."
        if place
        else "This run was begun with another SAM than the default. Repeat its --checkpoint.",
    )
    return checkpoint
