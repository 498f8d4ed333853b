"""The scenes that SAM segments for the student to learn from. No label is read.

SAM costs the same for any scene, so each is a mosaic of four crops, which are shrunk to the scale
of satellite imagery and drawn by how much structure they show.
"""

from pathlib import Path

import cv2
import numpy as np

from changen.common.tiles import Image

CROP = 256
ZOOM_OUT = (1.0, 1.7)
CROPS_COMPARED = 4


def structure(crop: Image) -> float:
    """The strength of its straight edges. Foliage has edges too, but they point every way."""
    smooth = cv2.GaussianBlur(crop.astype(np.float32), (0, 0), 1.5)
    across, down = (cv2.Sobel(smooth, -1, *order) for order in ((1, 0), (0, 1)))
    products = (across**2 - down**2, 2 * across * down)
    aligned = [cv2.GaussianBlur(product.sum(2), (0, 0), 4) for product in products]
    return float(np.sqrt(np.hypot(*aligned)).mean() / np.sqrt(smooth.std() + 10))


def draw_crop(files: list[Path], generator: np.random.Generator) -> Image:
    image = cv2.imread(str(files[generator.integers(len(files))]), cv2.IMREAD_COLOR_RGB)
    side = min(round(CROP * generator.uniform(*ZOOM_OUT)), *image.shape[:2])
    y, x = (generator.integers(length - side + 1) for length in image.shape[:2])
    return cv2.resize(image[y : y + side, x : x + side], (CROP, CROP), interpolation=cv2.INTER_AREA)


def draw_scene(files: list[Path], generator: np.random.Generator) -> Image:
    """Some crops are the best of one, so that fields, forest and water are seen as well."""
    crops = [
        max((draw_crop(files, generator) for _ in range(tries)), key=structure)
        for tries in generator.permutation([1, 2, CROPS_COMPARED, 2 * CROPS_COMPARED])
    ]
    return np.vstack([np.hstack(crops[:2]), np.hstack(crops[2:])])
