"""From the student's fields to objects: pixels that agree on their object's box belong together."""

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Instances
from changen.segmenters.instances import contours_of
from changen.segmenters.objects import tidied

Floats = NDArray[np.float32]

MIN_CORE = 0.45  # of a seed, the pixel from which an object is grown
MIN_INSIDE = 0.4
MIN_AGREEMENT = 0.35  # the IoU between a pixel's box and its seed's
SAME_OBJECT = 0.25  # a seed whose box has this IoU with a better one's is passed over
# Every pixel proposes some box, even in a lawn. An object has a border that the network sees too.
MIN_BORDER = 0.3
RIM = 3


def group(fields: Floats) -> Instances:
    """From the network's `Fields`, (7, height, width): three shares, then the reach in pixels."""
    (inside, border, core), reach = fields[:3], fields[3:]
    y, x = np.indices(core.shape, np.float32) + 0.5
    boxes = np.stack([x - reach[0], y - reach[1], x + reach[2], y + reach[3]])
    ids, best = np.zeros(core.shape, np.uint16), np.full(core.shape, MIN_AGREEMENT, np.float32)
    best[inside < MIN_INSIDE] = np.inf
    for number, box in enumerate(_seed_boxes(core, boxes), 1):
        left, top, right, bottom = np.round(box + np.array([-RIM, -RIM, RIM, RIM])).astype(int)
        place = slice(max(0, top), bottom), slice(max(0, left), right)
        agreement = _iou(box[:, None, None], boxes[:, *place])
        won = agreement > best[place]
        ids[place][won], best[place][won] = number, agreement[won]
    outlines = contours_of(ids) > 0
    lengths = np.bincount(ids[outlines], minlength=ids.max() + 1)
    seen = np.bincount(ids[outlines], border[outlines], len(lengths))
    return tidied(np.where((seen >= MIN_BORDER * lengths)[ids], ids, 0))


def _seed_boxes(core: Floats, boxes: Floats) -> list[Floats]:
    peaks = (core >= cv2.dilate(core, np.ones((5, 5), np.uint8))) & (core > MIN_CORE)
    waiting = boxes[:, peaks][:, np.argsort(-core[peaks], kind="stable")]
    kept: list[Floats] = []
    while waiting.size and len(kept) < np.iinfo(np.uint16).max:
        kept.append(waiting[:, 0])
        waiting = waiting[:, 1:][:, _iou(waiting[:, :1], waiting[:, 1:]) < SAME_OBJECT]
    return kept


def _iou(first: Floats, second: Floats) -> Floats:
    """Of boxes whose left, top, right and bottom lie along the first axis."""
    common = (np.minimum(first[2:], second[2:]) - np.maximum(first[:2], second[:2])).clip(0).prod(0)
    areas = (first[2:] - first[:2]).prod(0) + (second[2:] - second[:2]).prod(0)
    return common / (areas - common + 1e-6)
