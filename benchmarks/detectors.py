"""Every detector on LEVIR-CD's test split: without training, and from our shards and real pairs.

python benchmarks/detectors.py LEVIR-CD [--shards DIR | --sam]     (running it again resumes)
python benchmarks/detectors.py LEVIR-CD --speed | --enlarged      (the bundled detectors)
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import cv2
import torch
from commands import changen, evaluate

from changen.common.files.storage import write_bytes
from changen.common.processes.allocator import keep_freed_memory
from changen.common.settings import Precision
from changen.detectors.open_detector import open_mapper
from changen.detectors.settings import MappingSettings
from changen.imagery.datasets.paired.open_pair import OpenPair
from changen.imagery.datasets.paired.splits import open_pairs
from changen.imagery.scene import resized_labels
from changen.shards.sample import encode_image, encode_png

COMPARED = ("changestar", "sam-cd", "sa-cdnet")
BUNDLED = ("buildings", "landcover", "any")

UNTRAINED: dict[str, dict[str, Any]] = {
    "CVA": {"detector": "cva"},
    "CVA on DINOv2": {"detector": "cva", "encoder": "dinov2-small"},
    "AnyChange": {"detector": "anychange"},
    "AnyChange, 3 points": {"detector": "anychange", "points": 3},
    "AnyChange on SAM": {"detector": "anychange", "checkpoint": "facebook/sam-vit-base"},
    "AnyChange on SAM, 3 points": {
        "detector": "anychange",
        "checkpoint": "facebook/sam-vit-base",
        "points": 3,
    },
}


def untrained(pairs: Path) -> None:
    print("| Method | F1 | Precision | Recall | Mask AR |\n" + "|---" * 5 + "|")
    for name, flags in UNTRAINED.items():
        scores = evaluate(data=pairs, split="test", **flags)
        found = (scores.get(key) for key in ("f1", "precision", "recall", "mask_ar"))
        cells = ("" if value is None else f"{value:.3f}" for value in found)
        print("", name, *cells, "", sep=" | ", flush=True)


def trained(pairs: Path, shards: Path, work: Path, steps: int) -> None:
    print("| Detector | Zero-shot | Real pairs alone | Shards, then real |\n" + "|---" * 4 + "|")
    for arch in COMPARED:
        folder, cells = work / f"{arch}-{steps}", []
        runs: dict[str, dict[str, Any]] = {
            "zero-shot": {"data": shards, "arch": arch},
            "real": {"data": pairs, "split": "train", "arch": arch},
            "tuned": {"data": pairs, "split": "train", "init": folder / "zero-shot"},
        }
        for name, flags in runs.items():
            recipe = {"steps": steps, "size": 96, "recipe": "single-encoder"}
            changen("train-detector", out=folder / name, **recipe, **flags)
            cells.append(f"{evaluate(detector=folder / name, data=pairs, split='test')['f1']:.3f}")
        print("", arch, *cells, "", sep=" | ", flush=True)


def over_sam(pairs: Path, work: Path, steps: int) -> None:
    """SAM-CD and SA-CDNet as their papers train them: on real pairs, over a frozen SAM."""
    for arch in ("sam-cd", "sa-cdnet"):
        folder = work / f"{arch}-{steps}" / "sam"
        flags = {"data": pairs, "split": "train", "arch": arch, "backbone": "sam"}
        changen(
            "train-detector", out=folder, recipe="single-encoder", steps=steps, size=96, **flags
        )
        scores = evaluate(detector=folder, data=pairs, split="test", overlap=0, views=1)
        print(
            arch, *(f"{key} {scores[key]:.3f}" for key in ("f1", "precision", "recall")), flush=True
        )


def opened(pairs: Path) -> list[OpenPair]:
    data = open_pairs(pairs, None, ("test", "val", "train"))
    return [OpenPair(data.root, pair) for pair in data.pairs]


def speed(pairs: Path, precisions: list[Precision], rounds: int) -> None:
    """The detectors take turns on the first scene, on one core, and each keeps its best time."""
    torch.set_num_threads(1)
    cv2.setNumThreads(0)
    keep_freed_memory()
    dates = opened(pairs)[0].dates
    for precision in precisions:
        mappers = [
            open_mapper(MappingSettings(detector=name, device="cpu", precision=precision))
            for name in BUNDLED
        ]
        times: list[list[float]] = [[] for _ in mappers]
        for _ in range(rounds):
            for mapper, own in zip(mappers, times, strict=True):
                start = time.process_time()
                list(mapper(dates))
                own.append((time.process_time() - start) * 1e6 / (dates.width * dates.height))
        for name, best in zip(BUNDLED, map(min, times), strict=True):
            ratio = f"{best / min(times[0]):.2f} of {BUNDLED[0]}"
            print(f"{precision}, {name}: {best:.2f} s a megapixel, {ratio}", flush=True)


def enlarged(pairs: Path, every: int) -> None:
    """F1 on the scenes as they are and enlarged twice, with nothing to say so."""
    for factor in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            for role in ("A", "B", "label"):
                Path(folder, role).mkdir()
            for number, pair in enumerate(opened(pairs)[::every]):
                whole = pair.dates.grid.whole
                size = factor * whole.width, factor * whole.height
                for role, image in zip("AB", pair.dates.read(whole), strict=False):
                    pixels = cv2.resize(image, size, interpolation=cv2.INTER_CUBIC)
                    write_bytes(Path(folder, role, f"{number}.png"), encode_image(pixels, "png"))
                change = resized_labels(pair.truth(whole).change, size)
                write_bytes(Path(folder, "label", f"{number}.png"), encode_png(change))
            scores = evaluate(detector=BUNDLED[0], data=folder)
        print(f"{factor} x: F1 {scores['f1']:.3f} on {scores['pairs']} scenes", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("--shards", type=Path, help="compare the trained detectors instead")
    parser.add_argument("--sam", action="store_true", help="train over SAM 2.1's encoder instead")
    parser.add_argument("--steps", type=int, default=200, help="of each training run")
    parser.add_argument("--work", type=Path, default=Path("runs/detectors"))
    parser.add_argument("--speed", action="store_true", help="time the bundled detectors")
    parser.add_argument("--precisions", nargs="+", default=["auto"], help="for --speed")
    parser.add_argument("--rounds", type=int, default=3, help="for --speed")
    parser.add_argument(
        "--enlarged", action="store_true", help="score `buildings` on enlarged scenes"
    )
    parser.add_argument("--every", type=int, default=1, help="for --enlarged: every nth scene")
    options = parser.parse_args()
    if options.speed:
        speed(options.pairs, options.precisions, options.rounds)
    elif options.enlarged:
        enlarged(options.pairs, options.every)
    elif options.shards:
        trained(options.pairs, options.shards, options.work, options.steps)
    elif options.sam:
        over_sam(options.pairs, options.work, options.steps)
    else:
        speed(options.pairs, options.precisions, options.rounds)
        untrained(options.pairs)


if __name__ == "__main__":
    main()
