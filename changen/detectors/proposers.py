"""Where AnyChange's masks come from."""

from pathlib import Path
from typing import Protocol

import numpy as np

from changen.detectors.proposals import Masks, masks_of_ids, masks_of_regions
from changen.hardware import pick_device
from changen.segmenters.regions import RegionSegmenter
from changen.segmenters.sam import load_sam
from changen.tiles import Image

# AnyChange's appendix B.1.
POINTS_PER_SIDE = 64
SAM_FILTERS = {"pred_iou_thresh": 0.5, "stability_score_thresh": 0.8, "box_nms_thresh": 0.7}


class Proposer(Protocol):
    def everything(self, image: Image) -> Masks: ...

    def at(self, image: Image, x: int, y: int) -> Masks:
        """The one mask of the object at a pixel."""


class RegionProposer:
    def __init__(self) -> None:
        self._segment = RegionSegmenter()

    def everything(self, image: Image) -> Masks:
        return masks_of_ids(self._segment(image))

    def at(self, image: Image, x: int, y: int) -> Masks:
        ids = self._segment(image)
        return masks_of_ids(ids == ids[y, x])


class SamProposer:
    def __init__(self, checkpoint: Path, points_per_side: int | None, device: str) -> None:
        from segment_anything import SamAutomaticMaskGenerator

        model = load_sam(checkpoint).to(pick_device(device))
        self._automatic = SamAutomaticMaskGenerator(
            model, points_per_side or POINTS_PER_SIDE, output_mode="uncompressed_rle", **SAM_FILTERS
        )

    def everything(self, image: Image) -> Masks:
        from segment_anything.utils.amg import rle_to_mask

        found = (one["segmentation"] for one in self._automatic.generate(image) if one["area"])
        return masks_of_regions(map(rle_to_mask, found), image.shape)

    def at(self, image: Image, x: int, y: int) -> Masks:
        predictor = self._automatic.predictor
        predictor.set_image(image)
        masks, quality, _ = predictor.predict(np.array([[x, y]]), np.ones(1))
        best = masks[quality.argmax()]
        best[y, x] = True  # never empty
        return masks_of_regions([best], image.shape)
