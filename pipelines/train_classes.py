"""Trains the class head of the detector `landcover`, on the 11 labelled tiles and on model labels.

python pipelines/train_classes.py DATA runs/labels runs/classes.safetensors

label_land_cover.py makes the second folder, and bundle_detector.py takes the result.
"""

import argparse
from pathlib import Path

import numpy as np
from labelling.crops import Crop, Eyes, crops_of
from labelling.learning import fit, save_head
from labelling.scenes import (
    ANY,
    BITS_OF_IDS,
    BUILDINGS,
    DUBAI,
    NAIP,
    TILES,
    Scene,
    bits,
    open_scenes,
    read,
)

from changen.common.processes.allocator import keep_freed_memory
from changen.common.tiles import IGNORE

# For each set: its crops, and their share of the batches.
LESSONS = {TILES: (900, 0.3), BUILDINGS: (2200, 0.5), NAIP: (600, 0.15), DUBAI: (150, 0.05)}
STEPS = 3000


def model_labelled(scene: Scene, labels: Path) -> Scene:
    if scene.part == TILES:
        return scene
    mask = read(labels / scene.part / "masks" / f"{scene.name}.png")
    # Even unsure ground teaches that it is dry, as nearly all of it is.
    unsure = (scene.allowed | bits("building")) * (scene.allowed > 0) & (ANY - bits("water"))
    return scene._replace(allowed=np.where(mask == IGNORE, unsure, BITS_OF_IDS[mask]))


def lessons(data: Path, labels: Path) -> list[tuple[list[Crop], float]]:
    eyes, sets = Eyes(), []
    for part, (count, share) in LESSONS.items():
        scenes = [model_labelled(scene, labels) for scene in open_scenes(data, part)]
        sets.append((crops_of(scenes, count, eyes, labels / "work" / "crops"), share))
    return sets


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("data", "labels", "out"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    keep_freed_memory()
    if not options.out.exists():
        save_head(fit(lessons(options.data, options.labels), STEPS), options.out)


if __name__ == "__main__":
    main()
