"""xView2's scores on test scenes, from generated pairs alone, from real pairs alone and from both.

python benchmarks/damage.py XVIEW2      (XVIEW2 holds train/ and test/)

One generator learns from the training scenes' later dates, and damages their earlier dates anew for
each seed. 'both' goes on from the detector of generated pairs, and 'real' gets as many steps as the
two stages together. Run it again to resume.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from yardstick import keep_features

import changen
from changen.common.files.storage import read_json, write_json
from changen.common.processes.allocator import keep_freed_memory
from changen.detectors.networks.trained import TrainedDetector
from changen.detectors.windows import WindowMapper
from changen.evaluation.scoring import score
from changen.imagery.datasets.paired.splits import open_pairs

GENERATOR_RECIPE = Path(__file__).parents[1] / "configs" / "damage.yaml"
SCORES = ("xview2_score", "localisation_f1", "damage_f1")
PAIR_SIDE, CROPS = 128, {"size": 96, "batch_size": 8}


def detectors(options: argparse.Namespace, generator: Path, seed: int) -> dict[str, Path]:
    work, data, steps = options.work / f"seed-{seed}", options.data, options.steps
    pairs = {"n": options.pairs, "size": PAIR_SIDE, "seed": seed, "out": work / "pairs"}
    changen.synthesize(source=str(data), split="train", model=str(generator), **pairs)
    runs = {
        "generated": {"data": work / "pairs", "steps": steps},
        "real": {"data": data, "steps": 2 * steps},
        "both": {"data": data, "steps": steps, "init": str(work / "generated")},
    }
    for name, settings in runs.items():
        changen.train_detector(out=work / name, seed=seed, **CROPS, **settings)
    return {name: work / name for name in runs}


def scores_of(folder: Path, options: argparse.Namespace) -> dict[str, Any]:
    """As `changen eval --views 1` gives them."""
    if not (path := folder / f"scores-{options.split}.json").exists():
        detector = TrainedDetector(folder, views=1)
        keep_features(detector, options.work / "features")
        pairs = open_pairs(options.data, (options.split,), ())
        write_json(path, score(WindowMapper(detector, None, None), pairs))
    return read_json(path)


def summary(values: list[float]) -> str:
    spread = f" ± {np.std(values, ddof=1):.3f}" if len(values) > 1 else ""
    return f"{np.mean(values):.3f}{spread}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/damage-benchmark"))
    parser.add_argument("--generator", type=Path, help="a trained one, in place of training it")
    parser.add_argument("--pairs", type=int, default=300, help="generated for each seed")
    parser.add_argument("--steps", type=int, default=125, help="of a detector, in each stage")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--split", default="test", help="that is scored")
    options = parser.parse_args()
    keep_freed_memory()
    if (generator := options.generator) is None:
        generator, recipe = options.work / "generator", yaml.safe_load(GENERATOR_RECIPE.read_text())
        changen.train_generator(source=str(options.data), split="train", out=generator, **recipe)
    found: dict[str, list[dict[str, float]]] = {}
    for seed in range(options.seeds):
        for name, folder in detectors(options, generator, seed).items():
            scores = scores_of(folder, options)
            row = {key: scores[key] for key in SCORES} | scores["grade_f1"]
            found.setdefault(name, []).append(row)
            print(f"seed {seed}, {name}:", *(f"{one:.3f}" for one in row.values()), flush=True)
    print("pairs", *row, sep=" | ")
    for name, rows in found.items():
        print(name, *(summary([one[key] for one in rows]) for key in row), sep=" | ")


if __name__ == "__main__":
    main()
