"""The error of generators in the holes of scenes that they have not seen, to follow a long run by.

    python benchmarks/held_out.py DATA/levir-cd-tuning MODEL [MODEL ...]

The crops, holes and noise are the same for every model, and the models must have the same codec.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from changen import load_model
from changen.common.devices import pick_device
from changen.common.randomness import stream
from changen.common.tiles import BUILDING_CLASSES, Image, Mask, Region, Window
from changen.generator.codecs.codec import Codec, to_pixels
from changen.generator.network.layers import with_guide
from changen.generator.pipeline import ChangenPipeline
from changen.generator.sampling.objectives import TRAIN_TIMESTEPS
from changen.imagery.datasets.paired.open_pair import OpenPair
from changen.imagery.datasets.paired.splits import open_pairs
from changen.training.generator.holes import draw_hole

SIDE, CROPS_A_SCENE, BATCH = 128, 4, 4
NOISE_LEVELS = (1.0, 0.8, 0.6, 0.4, 0.2)  # those of five steps


def crops(folder: Path) -> list[Tensor]:
    """Around new buildings of the later dates. The labels of change stand in for building masks."""
    found: list[tuple[Image, Mask, Region]] = []
    pairs = open_pairs(folder, None, ("val",))
    for pair in sorted(pairs.pairs, key=lambda one: one.after):
        opened = OpenPair(pairs.root, pair, pairs.bands)
        whole = Window(0, 0, opened.dates.width, opened.dates.height)
        image, mask = opened.dates.read(whole)[1], opened.truth(whole).change
        generator, built = stream(0, "held out", len(found)), np.argwhere(mask)
        for centre in generator.choice(built, CROPS_A_SCENE) if len(built) else ():
            y, x = np.clip(centre - SIDE // 2, 0, np.array(mask.shape) - SIDE)
            own = mask[y : y + SIDE, x : x + SIDE].copy()
            found.append((image[y : y + SIDE, x : x + SIDE].copy(), own, draw_hole(own, generator)))
    return [part.to(pick_device()) for part in default_collate(found)]


@torch.inference_mode()
def errors(model: ChangenPipeline, images: Tensor, masks: Tensor, holes: Tensor) -> Tensor:
    """For each noise level, the mean squared error of the velocity in the holes."""
    ids = torch.tensor([model.classes.index(name) for name in BUILDING_CLASSES]).to(masks.device)
    codec, generator = Codec(model.vae), torch.Generator().manual_seed(0)
    total, cells = torch.zeros(len(NOISE_LEVELS), device=masks.device), 0.0
    for part in torch.arange(len(masks)).split(BATCH):
        clean = codec.encode(to_pixels(images[part]))
        condition = model.encode_condition(ids[masks[part].long()])
        hole = model.changed_cells(holes[part, None].float())
        noise = torch.randn(clean.shape, generator=generator).to(clean.device)
        look = model.look_of(noise, condition, clean, hole)
        denoise, _ = model.denoisers(condition, clean.shape[2:], 1, look=look)
        for number, level in enumerate(NOISE_LEVELS):
            time = clean.new_full((len(clean),), level * TRAIN_TIMESTEPS)
            velocity = denoise(with_guide(clean.lerp(noise, level), clean, ~hole), time)
            total[number] += ((velocity - (noise - clean)).square().mean(1, True) * hole).sum()
        cells += float(hole.sum())
    return total / cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path)
    parser.add_argument("models", nargs="+")
    options = parser.parse_args()
    examples = crops(options.scenes)
    print(f"{len(examples[0])} crops. model | steps | at noise {NOISE_LEVELS} | mean")
    for name in options.models:
        model = load_model(name).to(pick_device())
        found = errors(model, *examples)
        each = " | ".join(f"{one:.4f}" for one in found.tolist())
        print(
            f"{name} | {model.config['training_steps']} | {each} | {found.mean():.4f}", flush=True
        )


if __name__ == "__main__":
    main()
