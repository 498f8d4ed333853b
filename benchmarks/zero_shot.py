"""Trains a detector on each method's pairs alone, and scores it on real change.

python benchmarks/zero_shot.py DATA

DATA holds buildings-open/, levir-cd-tuning/, whu-cd/, levir-cd/ and dsifn-cd/.
Running it again resumes.
"""

import argparse
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from commands import changen
from timm.data import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD
from yardstick import TUNING_SETS, report

from changen.common.devices import pick_device
from changen.common.files.storage import read_json, write_json
from changen.common.tiles import Image
from changen.detectors.encoders.dinov2 import PATCH, Dinov2
from changen.inspection.figures import Features, frechet_distance, kernel_distance
from changen.shards.tar import read_shard
from changen.synthesis.planning import make_plan
from changen.synthesis.settings import SynthSettings

ROWS: dict[str, dict[str, Any]] = {
    "diffusion": {},
    "inpaint": {"method": "inpaint"},
    "pseudo-pair": {"method": "pseudo-pair"},
    "copy-paste": {"method": "copy-paste"},
    "no-redevelopment": {"redevelopment": 0},
    "fast": {"fast": True},
    "ratio-0": {"guidance_ratio": 0, "redevelopment": 0},
    "ratio-0.5": {"guidance_ratio": 0.5, "redevelopment": 0},
    "self-supervised": {"segmenter": "student"},
}
USUAL_ROWS, USUAL_SOURCE = ["diffusion", "pseudo-pair"], "buildings-open"
SOURCES: dict[str, dict[str, Any]] = {
    USUAL_SOURCE: {},
    "buildings-xbd": {"zoom_out": 1.2},  # its pixels are already as coarse as LEVIR-CD's
}
# ChangeStar, and no drawn estates, so that the pairs decide more.
PLAIN_RECIPE = {"recipe": "objects", "yards": 0.5, "pitched_roofs": 0.5, "object_shade": 0.5}
PLAIN_SURE_PIXELS = 25  # as the recipe `buildings` has
SCORED_SETS = (*TUNING_SETS, "levir-cd", "dsifn-cd")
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
    """The painted dates against other real tiles, cut from the source in the same way."""
    samples = chain.from_iterable(map(read_shard, sorted(shards.glob("*.tar"))))
    later = [one.images[not one.is_reversed] for one in islice(samples, COMPARED_IMAGES)]
    reader = make_plan(SynthSettings(**synth)).tile_reader(REFERENCE_SEED, contours=False)
    tiles = (reader.tile(index) for index in range(len(later)))
    made, real = features(later), features([tile.image for tile in tiles if tile.image is not None])
    return {"frechet": frechet_distance(made, real), "kernel": kernel_distance(made, real)}


def run(name: str, flags: dict[str, Any], seed: int, options: argparse.Namespace) -> Path:
    """Returns the detector's folder."""
    folder = options.work / f"{options.source}-{options.n}-{options.size}" / name / f"seed-{seed}"
    source = str(options.data / options.source)
    synth = {"source": source, "n": options.n, "size": options.size, "seed": seed}
    synth |= SOURCES[options.source] | flags
    changen("synth", out=folder / "shards", **synth)  # refuses shards that other defaults made
    recipe = {key: value for key in ("steps", "backbone") if (value := vars(options)[key])}
    recipe |= PLAIN_RECIPE if options.plain_recipe else {}
    detector = folder / "-".join(["detector", *map(str, recipe.values())])
    changen("train-detector", data=folder / "shards", out=detector, seed=seed, **recipe)
    if not seed:
        if not (folder / "images.json").exists():
            write_json(folder / "images.json", image_quality(folder / "shards", synth))
        print(name, read_json(folder / "images.json"), flush=True)
    return detector


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/zero-shot"))
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=USUAL_ROWS)
    parser.add_argument("--models", nargs="+", default=[], help="each adds a row that it paints")
    parser.add_argument("--source", choices=SOURCES, default=USUAL_SOURCE, help="a folder in DATA")
    parser.add_argument("--backbone", help="default: that of train-detector")
    parser.add_argument("--steps", type=int, help="default: those of train-detector")
    parser.add_argument("--plain-recipe", action="store_true", help="train without drawn estates")
    for name, default in {"n": 1000, "size": 128, "seeds": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    options = parser.parse_args()
    rows = {row: ROWS[row] for row in options.rows}
    rows |= {f"model-{Path(model).name}": {"model": model} for model in options.models}
    groups = {
        name: [run(name, flags, seed, options) for seed in range(options.seeds)]
        for name, flags in rows.items()
    }
    sets = [options.data / name for name in SCORED_SETS]
    sure_pixels = PLAIN_SURE_PIXELS if options.plain_recipe else None
    report(groups, sets, options.work / "scores", sure_pixels)


if __name__ == "__main__":
    main()
