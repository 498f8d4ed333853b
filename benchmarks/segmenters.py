"""How many of xBD's buildings each segmenter finds, with how many masks, and how quickly.

    python benchmarks/segmenters.py DATA      (DATA holds buildings-xbd/)

A building is found if one object has an IoU of 0.5 with it. From each scene, the block of 512 px
with most buildings is taken. Set OMP_NUM_THREADS=1 for the time on one core.
"""

import argparse
import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from segment_anything import SamAutomaticMaskGenerator

from changen.common.devices import pick_device
from changen.common.processes.allocator import keep_freed_memory
from changen.common.tiles import Image, Instances, Region
from changen.segmenters.regions import RegionSegmenter
from changen.segmenters.sam.checkpoints import DEFAULT_SAM, find_checkpoint
from changen.segmenters.sam.generator import MaskGenerator, load_sam
from changen.segmenters.sam.segmenter import POINTS_PER_SIDE, SAM_FILTERS, SamSegmenter
from changen.segmenters.student.segmenter import StudentSegmenter

SIDE, FEWEST_BUILDINGS = 512, 10
FIRST_SAM = "facebook/sam-vit-base"
# The settings were chosen on these scenes, so they are not scored.
TUNING = (
    "michael_00000074",
    "michael_00000264",
    "michael_00000447",
    "harvey_00000001",
    "fire_00000031",
)

Block = tuple[Image, Instances]


def blocks(folder: Path, count: int) -> list[Block]:
    """From scenes that are spread evenly over the set."""
    found = []
    for path in sorted((folder / "images").iterdir()):
        [labels] = (folder / "masks").glob(f"{path.stem}*")
        image, mask = cv2.imread(str(path))[..., ::-1], cv2.imread(str(labels), 0)
        places = [np.s_[y : y + SIDE, x : x + SIDE] for y in (0, SIDE) for x in (0, SIDE)]
        quarters = [(image[place].copy(), buildings_in(mask[place])) for place in places]
        block = max(quarters, key=lambda quarter: quarter[1].max())
        if block[1].max() >= FEWEST_BUILDINGS and not any(name in path.stem for name in TUNING):
            found.append(block)
    return [found[number] for number in np.unique(np.linspace(0, len(found) - 1, count, dtype=int))]


def buildings_in(mask: np.ndarray) -> Instances:
    return cv2.connectedComponents((mask > 0).view(np.uint8), connectivity=4)[1]


def buildings_found(buildings: Instances, objects: Instances) -> int:
    shared = np.zeros((buildings.max() + 1, int(objects.max()) + 1))
    np.add.at(shared, (buildings, objects), 1)
    iou = shared / (shared.sum(0) + shared.sum(1, keepdims=True) - shared).clip(1)
    return int((iou[1:, 1:].max(1, initial=0) >= 0.5).sum())


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def score(segment: Callable[[Image], Instances], scenes: Sequence[Block]) -> dict[str, float]:
    segment(scenes[0][0])  # loads the weights
    found, masks, seconds = 0, [], []
    for image, buildings in scenes:
        objects, elapsed = timed(lambda: segment(image))  # noqa: B023
        found += buildings_found(buildings, objects)
        masks.append(np.count_nonzero(np.unique(objects)))
        seconds.append(elapsed)
    return {
        "recall": found / sum(int(buildings.max()) for _, buildings in scenes),
        "masks": float(np.mean(masks)),
        "most_masks": int(max(masks)),
        "seconds": float(np.median(seconds)),
    }


def against_the_makers(images: Sequence[Image]) -> dict[str, float]:
    """Both generators have the same weights, grid and thresholds, and both run the encoder."""
    sam = load_sam(find_checkpoint(FIRST_SAM), pick_device())
    quality, stability = SAM_FILTERS.values()
    ours = MaskGenerator(sam, POINTS_PER_SIDE, quality, stability)
    theirs = SamAutomaticMaskGenerator(
        sam.model, POINTS_PER_SIDE, pred_iou_thresh=quality, stability_score_thresh=stability
    )
    kept, our_seconds, their_seconds = [], 0.0, 0.0
    for image in images:
        masks, elapsed = timed(lambda: list(ours(image)))  # noqa: B023
        reference, their_elapsed = timed(lambda: theirs.generate(image))  # noqa: B023
        kept += list(best_ious([one["segmentation"] for one in reference], masks) >= 0.8)
        our_seconds, their_seconds = our_seconds + elapsed, their_seconds + their_elapsed
    return {
        "seconds": our_seconds / len(images),
        "their_seconds": their_seconds / len(images),
        "speed_up": their_seconds / our_seconds,
        "their_masks": len(kept),
        "masks_kept": float(np.mean(kept)),
    }


def best_ious(wanted: list[Region], found: list[Region]) -> np.ndarray:
    first, second = (
        np.reshape(masks, (len(masks), -1)).astype(np.float32) for masks in (wanted, found)
    )
    shared = first @ second.T
    return (shared / (first.sum(1)[:, None] + second.sum(1) - shared)).max(1)


def main() -> None:
    rows = ("regions", "student", DEFAULT_SAM, FIRST_SAM, "generator")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--rows", nargs="+", choices=rows, default=rows)
    parser.add_argument("--scenes", type=int, default=10)
    parser.add_argument("--compared", type=int, default=1, help="scenes for the makers' generator")
    options = parser.parse_args()
    keep_freed_memory()
    scenes = blocks(options.data / "buildings-xbd", options.scenes)
    print(f"{len(scenes)} scenes, {sum(int(ids.max()) for _, ids in scenes)} buildings")
    for row in options.rows:
        if row == "generator":
            figures = against_the_makers([image for image, _ in scenes[-options.compared :]])
        elif "/" in row:
            figures = score(SamSegmenter(find_checkpoint(row), {}, "auto"), scenes)
        else:
            figures = score(RegionSegmenter() if row == "regions" else StudentSegmenter(), scenes)
        print(row, json.dumps({name: round(one, 3) for name, one in figures.items()}), flush=True)


if __name__ == "__main__":
    main()
