"""Crops of the teacher's scenes, made to look as if other sensors had taken them."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from torch.utils.data import Dataset

from changen.common.randomness import stream
from changen.common.regions import contours_of
from changen.common.tiles import Image, Instances
from changen.segmenters.student.network import STRIDE

SCALES = (0.75, 1.6)
CROPS_COMPARED = 2
Floats = NDArray[np.float32]


class TaughtCrops(Dataset[tuple[Image, Floats]]):
    def __init__(self, scenes: Sequence[tuple[Image, Instances]], size: int, seed: int) -> None:
        self.scenes, self.size, self.seed = scenes, size, seed

    def __getitem__(self, index: int) -> tuple[Image, Floats]:
        generator = stream(self.seed, "taught crop", index)
        crops = [self._crop(generator) for _ in range(CROPS_COMPARED)]
        image, ids = max(crops, key=lambda crop: len(np.unique(crop[1])))
        return other_sensor(image, generator), targets(ids)

    def _crop(self, generator: np.random.Generator) -> tuple[Image, Instances]:
        image, ids = self.scenes[int(generator.integers(len(self.scenes)))]
        scale = np.exp(generator.uniform(*np.log(SCALES)))
        upright = generator.random() < 0.5  # as many towns are, which the eight turns keep
        angle = generator.integers(4) * np.pi / 2 if upright else generator.uniform(0, 2 * np.pi)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        turn = turn * [generator.choice([-1, 1]), 1] / scale
        rim = self.size / scale / 2
        centre = [generator.uniform(rim, max(rim, side - rim)) for side in ids.shape[::-1]]

        def warped(layer: NDArray, stride: int, interpolation: int) -> NDArray:
            side, step = self.size // stride, turn * stride
            matrix = np.column_stack([step, centre - step.sum(1) * (side - 1) / 2])
            flags = interpolation | cv2.WARP_INVERSE_MAP
            return cv2.warpAffine(layer, matrix, (side, side), None, flags, cv2.BORDER_REFLECT)

        return warped(image, 1, cv2.INTER_LINEAR), warped(ids, STRIDE, cv2.INTER_NEAREST)


def other_sensor(image: Image, generator: np.random.Generator) -> Image:
    """The open sets are mostly crisp aerial photographs. Satellite images are softer and duller."""
    values = (image.astype(np.float32) / 255) ** np.float32(np.exp(generator.uniform(-0.3, 0.5)))
    grey = values.mean(2, keepdims=True)
    values = grey + (values - grey) * generator.uniform(0.4, 1.4)
    values = values * generator.uniform(0.45, 1.15) * generator.uniform(0.88, 1.12, 3)
    values = (values + generator.uniform(-0.03, 0.15) + generator.uniform(-0.03, 0.03, 3)) * 255
    values = values.astype(np.float32)
    if generator.random() < 0.7:
        values = cv2.GaussianBlur(values, (0, 0), generator.uniform(0.3, 1.3))
    values += generator.standard_normal(grey.shape, np.float32) * generator.uniform(0, 3)
    return values.clip(0, 255).astype(np.uint8)


def targets(ids: Instances) -> Floats:
    """(8, height, width): the network's fields in order, then the weight of each pixel's box."""
    count, border = int(ids.max()) + 1, contours_of(ids)
    depth = cv2.distanceTransform(1 - border, cv2.DIST_L2, 3).clip(max=max(ids.shape)) + 0.5
    deepest = np.zeros(count, np.float32)
    np.maximum.at(deepest, ids.ravel(), depth.ravel())
    boxes = np.zeros((count, 4), np.float32)
    for number, place in enumerate(ndimage.find_objects(ids), 1):
        if place:
            boxes[number] = place[1].start, place[0].start, place[1].stop, place[0].stop
    y, x = np.indices(ids.shape) + 0.5
    left, top, right, bottom = boxes[ids].transpose(2, 0, 1)
    inside = ids > 0
    reach = np.where(inside, [x - left, y - top, right - x, bottom - y], 1)
    # Otherwise one field would outweigh a street of houses.
    weight = inside / np.sqrt(np.bincount(ids.ravel())[ids].clip(64) / 64)
    return np.stack(
        [inside, border, inside * depth / deepest[ids], *reach, weight], dtype=np.float32
    )
