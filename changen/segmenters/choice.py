"""Which segmenter a command uses: the user's choice, else the model's, else `regions`."""

import logging
from pathlib import Path
from typing import Any

from changen.errors import ChangenError, require
from changen.imagery.settings import SourceSettings
from changen.segmenters.cache import SegmentCache, Segmenter
from changen.segmenters.regions import RegionSegmenter
from changen.segmenters.sam import POINTS_PER_SIDE, SamSegmenter

log = logging.getLogger(__name__)


def open_segments(
    settings: SourceSettings, trained_with: dict[str, Any] | None = None, device: str = "auto"
) -> SegmentCache:
    recorded = trained_with or {}
    name = settings.segmenter or ("sam" if settings.checkpoint else recorded.get("name", "regions"))
    segmenter: Segmenter
    if name == "sam":
        segmenter = _sam(settings, recorded, device)
    else:
        require(name == "regions", f"The model needs the segmenter '{name}'. Upgrade changen.")
        require(
            not settings.checkpoint and not settings.points_per_side,
            "--checkpoint and --points-per-side go with --segmenter sam.",
        )
        segmenter = RegionSegmenter()
    if recorded and any(recorded.get(key) != value for key, value in segmenter.record.items()):
        log.warning(
            "The model was trained on contours from %s, and is given contours from %s.",
            recorded,
            segmenter.record,
        )
    return SegmentCache(segmenter, settings.cache_dir)


def record_for_model(segmenter: Segmenter) -> dict[str, Any]:
    """With the checkpoint's place, so that synthesis needs no flag to find it."""
    if isinstance(segmenter, SamSegmenter):
        return segmenter.record | {"checkpoint": str(segmenter.checkpoint.resolve())}
    return segmenter.record


def _sam(settings: SourceSettings, recorded: dict[str, Any], device: str) -> SamSegmenter:
    checkpoint = settings.checkpoint or Path(recorded.get("checkpoint", ""))
    if not settings.checkpoint and not checkpoint.is_file():
        gone = (
            f" The model was trained with {checkpoint}, which is gone." if checkpoint.name else ""
        )
        raise ChangenError(f"SAM needs --checkpoint FILE, such as sam_vit_b_01ec64.pth.{gone}")
    points = settings.points_per_side or recorded.get("points_per_side", POINTS_PER_SIDE)
    segmenter = SamSegmenter(checkpoint, points, device)
    require(
        settings.checkpoint is not None or segmenter.record["sha256"] == recorded.get("sha256"),
        f"{checkpoint} has changed since the model was trained. Confirm it with --checkpoint.",
    )
    return segmenter
