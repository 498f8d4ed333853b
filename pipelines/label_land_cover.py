"""Model-labels the land cover of the open imagery, with OpenEarthMap's classes.

python pipelines/label_land_cover.py DATA runs/labels

Each set becomes a source, such as runs/labels/naip, with 255 where no class is sure. A first class
head learns from what the publishers have labelled, and draws the outlines. SigLIP 2 has a say in
what the ground is, and the `buildings` detector in the roofs. Running the command again resumes.
"""

import argparse
from pathlib import Path

from labelling.crops import Eyes, crops_of
from labelling.fusing import fused
from labelling.learning import fit, load_head, save_head
from labelling.naming import Namer
from labelling.opinions import opinions_of
from labelling.scenes import BUILDINGS, DUBAI, NAIP, TILES, open_scenes

from changen.common.files.storage import write_bytes
from changen.common.processes.allocator import keep_freed_memory
from changen.detectors.networks.cover import CoverHead
from changen.imagery.labels.legend import OPENEARTHMAP
from changen.shards.sample import encode_image, encode_png

# For each set: its crops, and their share of the batches.
FIRST_LESSONS = {TILES: (900, 0.55), BUILDINGS: (1100, 0.37), DUBAI: (150, 0.08)}
FIRST_STEPS = 1200


def first_head(data: Path, work: Path, eyes: Eyes) -> CoverHead:
    path = work / "first-head.safetensors"
    if not path.exists():
        sets = [
            (crops_of(list(open_scenes(data, part)), count, eyes, work / "crops"), share)
            for part, (count, share) in FIRST_LESSONS.items()
        ]
        save_head(fit(sets, FIRST_STEPS), path)
    return load_head(path)


def label(data: Path, out: Path, part: str, head: CoverHead, eyes: Eyes, namer: Namer) -> None:
    scenes = {scene.name: scene for scene in open_scenes(data, part)}
    for folder in ("images", "masks"):
        (out / part / folder).mkdir(parents=True, exist_ok=True)
    for name, scene in scenes.items():
        if not (path := out / part / "masks" / f"{name}.png").exists():
            # SigLIP's patches are too coarse to tell NAIP's dates apart, so it sees one.
            seen = scenes[f"{name[:-1]}B"] if part == NAIP else scene
            opinions = opinions_of(scene, head, eyes, out / "work" / "opinions")
            mask = fused(scene, opinions, namer(seen.key, seen.image))
            write_bytes(out / part / "images" / path.name, encode_image(scene.image, "png"))
            write_bytes(path, encode_png(mask))
    write_bytes(out / part / "classes.txt", "\n".join([*OPENEARTHMAP.names, ""]).encode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    unlabelled = [NAIP, BUILDINGS, DUBAI]
    parser.add_argument("--sets", nargs="+", choices=unlabelled, default=unlabelled)
    options = parser.parse_args()
    keep_freed_memory()
    eyes, work = Eyes(), options.out / "work"
    head, namer = first_head(options.data, work, eyes), Namer(work / "names")
    for part in options.sets:
        label(options.data, options.out, part, head, eyes, namer)


if __name__ == "__main__":
    main()
