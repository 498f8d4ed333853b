"""Every detector on LEVIR-CD's test split: without training, and from our shards and real pairs.

python benchmarks/detectors.py LEVIR-CD [--shards DIR | --sam]     (running it again resumes)
"""

import argparse
from pathlib import Path
from typing import Any

from commands import changen, evaluate

from changen.detectors.networks.trained import ARCHITECTURES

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
    for arch in ARCHITECTURES:
        folder, cells = work / f"{arch}-{steps}", []
        runs: dict[str, dict[str, Any]] = {
            "zero-shot": {"data": shards, "arch": arch},
            "real": {"data": pairs, "split": "train", "arch": arch},
            "tuned": {"data": pairs, "split": "train", "init": folder / "zero-shot"},
        }
        for name, flags in runs.items():
            recipe = {"steps": steps, "size": 96, "backbone": "resnet18"}
            changen("train-detector", out=folder / name, **recipe, **flags)
            cells.append(f"{evaluate(detector=folder / name, data=pairs, split='test')['f1']:.3f}")
        print("", arch, *cells, "", sep=" | ", flush=True)


def over_sam(pairs: Path, work: Path, steps: int) -> None:
    """SAM-CD and SA-CDNet as their papers train them: on real pairs, over a frozen SAM."""
    for arch in ("sam-cd", "sa-cdnet"):
        folder = work / f"{arch}-{steps}" / "sam"
        flags = {"data": pairs, "split": "train", "arch": arch, "backbone": "sam"}
        changen("train-detector", out=folder, steps=steps, size=96, **flags)
        scores = evaluate(detector=folder, data=pairs, split="test", overlap=0, views=1)
        print(
            arch, *(f"{key} {scores[key]:.3f}" for key in ("f1", "precision", "recall")), flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("--shards", type=Path, help="compare the trained detectors instead")
    parser.add_argument("--sam", action="store_true", help="train over SAM 2.1's encoder instead")
    parser.add_argument("--steps", type=int, default=200, help="of each training run")
    parser.add_argument("--work", type=Path, default=Path("runs/detectors"))
    options = parser.parse_args()
    if options.shards:
        trained(options.pairs, options.shards, options.work, options.steps)
    elif options.sam:
        over_sam(options.pairs, options.work, options.steps)
    else:
        untrained(options.pairs)


if __name__ == "__main__":
    main()
