"""A segmenter without weights: graph-based regions (Felzenszwalb and Huttenlocher, 2004)."""

from typing import Any

import cv2
import numpy as np

from changen.common.tiles import Image, Instances
from changen.segmenters.segmenter import Segmenter

SCALE, MIN_PIXELS = 330, 14


class RegionSegmenter(Segmenter):
    block = 512

    def __init__(self) -> None:
        # Models are trained on these contours: other parameters need another version.
        self.record: dict[str, Any] = {"name": "regions", "version": 1}

    def __call__(self, image: Image) -> Instances:
        from skimage.segmentation import felzenszwalb

        height, width = image.shape[:2]
        # Half size is five times as fast, and averages away texture that is no object.
        half = cv2.resize(image, (-(-width // 2), -(-height // 2)), interpolation=cv2.INTER_AREA)
        # A plain blur would turn the rim of each object into a region of its own.
        smooth = cv2.bilateralFilter(_even_contrast(half).astype(np.float32), 5, 0.25, 1.0)
        regions = felzenszwalb(smooth, SCALE, 0, MIN_PIXELS).astype(np.uint16) + 1
        enlarged = cv2.resize(regions, (width, height), interpolation=cv2.INTER_NEAREST_EXACT)
        return cv2.medianBlur(enlarged, 5).astype(np.uint16)


def _even_contrast(image: Any) -> Any:
    """Hazy scenes would otherwise have no regions, and harsh ones too many."""
    values = image / 255
    return values * np.sqrt(0.18 / max(values.std(axis=(0, 1)).mean(), 0.04))
