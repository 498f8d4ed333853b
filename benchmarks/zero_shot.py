"""Trains a detector on each method's pairs alone, and scores it on real change.

python benchmarks/zero_shot.py DATA     (DATA holds buildings-open/, levir-cd/ and dsifn-cd/)

Running it again resumes.
"""

import argparse
import statistics
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from commands import changen, evaluate
from timm.data import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD

from changen.common.devices import pick_device
from changen.common.files.storage import read_json, write_json
from changen.common.tiles import Image
from changen.detectors.encoders.dinov2 import PATCH, Dinov2
from changen.evaluation.distances import Features, frechet_distance, kernel_distance
from changen.shards.tar import read_shard
from changen.synthesis.plan import make_plan
from changen.synthesis.settings import SynthSettings

ROWS: dict[str, dict[str, Any]] = {
    "diffusion": {},
    "fast": {"fast": True},
    "copy-paste": {"method": "copy-paste"},
    "pseudo-pair": {"method": "pseudo-pair"},
    "ratio-0": {"guidance_ratio": 0},
    "ratio-0.5": {"guidance_ratio": 0.5},
    "ratio-1": {"guidance_ratio": 1},
    "self-supervised": {"segmenter": "student"},
}
USUAL_SOURCE, USUAL_BACKBONE = "buildings-open", "resnet18"
SOURCES: dict[str, dict[str, Any]] = {
    USUAL_SOURCE: {},
    "buildings-xbd": {"zoom_out": 1.2},  # its pixels are already as coarse as LEVIR-CD's
}
SCORED_SETS = {"levir-cd": "test", "dsifn-cd": "all"}
ENCODER = "dinov2-small"
COMPARED_IMAGES, REFERENCE_SEED = 500, 1_000_000


@cache
def encoder() -> Dinov2:
    return Dinov2(ENCODER, pretrained=True).to(pick_device()).eval()


@torch.inference_mode()
def features(images: list[Image]) -> Features:
    """Class tokens, at the nearest size that the encoder's patches divide."""
    side, found = round(len(images[0]) / PATCH) * PATCH, []
    normalised = (np.stack(images) / np.float32(255) - IMAGENET_DEFAULT_MEAN) / IMAGENET_DEFAULT_STD
    for batch in torch.from_numpy(normalised).float().permute(0, 3, 1, 2).split(16):
        pixels = F.interpolate(batch.to(pick_device()), side, mode="bicubic")
        found.append(encoder().class_token_and_map(pixels)[0])
    return torch.cat(found).cpu().numpy()


def image_quality(shards: Path, synth: dict[str, Any]) -> dict[str, float]:
    """The later dates against other real tiles, cut from the source in the same way."""
    samples = chain.from_iterable(map(read_shard, sorted(shards.glob("*.tar"))))
    later = [sample.images[1] for sample in islice(samples, COMPARED_IMAGES)]
    reader = make_plan(SynthSettings(**synth)).tile_reader(REFERENCE_SEED, contours=False)
    tiles = (reader.tile(index) for index in range(len(later)))
    made, real = features(later), features([tile.image for tile in tiles if tile.image is not None])
    return {"frechet": frechet_distance(made, real), "kernel": kernel_distance(made, real)}


def _label(stem: str, choice: str, usual: str) -> str:
    return stem if choice == usual else f"{stem}-{choice}"


def run(row: str, seed: int, options: argparse.Namespace) -> dict[str, Any]:
    pairs = _label(f"{options.n}-pairs-{options.size}-px", options.source, USUAL_SOURCE)
    training = _label(str(options.steps), options.backbone, USUAL_BACKBONE)
    folder = options.work / pairs / row / f"seed-{seed}"
    shards, detector = folder / "shards", folder / f"detector-{training}"
    scores = folder / f"scores-{training}.json"
    source = str(options.data / options.source)
    synth = {"source": source, "n": options.n, "size": options.size, "seed": seed}
    synth |= SOURCES[options.source] | ROWS[row]
    changen("synth", out=shards, **synth)  # refuses shards that other defaults made
    if not scores.exists():
        recipe = {"steps": options.steps, "backbone": options.backbone, "seed": seed}
        changen("train-detector", data=shards, out=detector, **recipe)
        found = {
            name: evaluate(detector=detector, data=options.data / name, split=split)
            for name, split in SCORED_SETS.items()
        }
        write_json(scores, found | {"images": image_quality(shards, synth)})
    return read_json(scores)


def summary(runs: list[dict[str, Any]], part: str, name: str, digits: int = 3) -> str:
    values = [scores[part][name] for scores in runs]
    spread = f" ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.{digits}f}{spread}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/zero-shot"))
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--source", choices=SOURCES, default=USUAL_SOURCE, help="a folder in DATA")
    parser.add_argument("--backbone", default=USUAL_BACKBONE, help=f"default: {USUAL_BACKBONE}")
    for name, default in {"n": 1000, "size": 128, "steps": 1000, "seeds": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    options = parser.parse_args()
    print("| Pairs | LEVIR-CD F1 | Precision | Recall | DSIFN-CD F1 | Fréchet | Kernel |")
    print("|---" * 7 + "|")
    for row in options.rows:
        runs = [run(row, seed, options) for seed in range(options.seeds)]
        cells = [summary(runs, "levir-cd", name) for name in ("f1", "precision", "recall")]
        cells += [summary(runs, "dsifn-cd", "f1"), summary(runs, "images", "frechet", 0)]
        print("", row, *cells, summary(runs, "images", "kernel", 2), "", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
