"""Distils a U-Net detector into one that runs only the first blocks of its DINOv2.

python pipelines/shorten_detector.py DETECTOR OUT --pairs SHARDS --revisits FOLDER --images A B

The detector is the teacher, so no label is used. It is shown its own kind of training crops, real
revisits (A/ and B/), and unrelated places side by side. Its answer is the mean of two views,
upright and turned over, which is better than one. The encoders stay frozen and run once for each
view, which takes 6 GB at the default --windows.
"""

import argparse
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import default_collate

from changen.common.processes.allocator import keep_freed_memory
from changen.common.tiles import Image
from changen.detectors.encoders.backbone import Backbone
from changen.detectors.networks.trained import find_detector, load_network, save_detector
from changen.detectors.networks.unet import UNet
from changen.training.detector.crops import PairCrops
from changen.training.detector.pair_sources import open_training_pairs
from changen.training.detector.run import settle
from changen.training.detector.settings import DetectorSettings
from changen.training.detector.task import mosaics

SIDE, LEARNING_RATE, FEATURE_WEIGHT = 256, 2e-3, 0.1
LAYOUT = torch.channels_last
LATE, EARLY = 2, 3  # the places of the two blocks' cells among a date's maps
Date = list[Tensor]  # the two fine maps, then those cells, each of both views


@torch.no_grad()
def encoded(image: Image, backbone: Backbone, blocks: int) -> Date:
    model, seen = backbone.body.model, []
    pixels = torch.from_numpy(image.copy()).permute(2, 0, 1)[None] / 255
    pixels = torch.cat([pixels, pixels.flip(-2, -1)])
    with model.blocks[blocks - 1].register_forward_hook(lambda *call: seen.append(call[-1])):
        fine, middle, cells, _ = backbone(pixels)
    early = model.norm(seen[0])[:, 1:].mT.reshape(cells.shape)
    return [one.half() for one in (fine, middle, cells, early)]


def batch_of(dates: list[Date], place: int, view: int) -> list[Tensor]:
    fine, middle, cells = (
        torch.stack([one[at][view] for one in dates]).to(torch.float32, memory_format=LAYOUT)
        for at in (0, 1, place)
    )
    return [fine, middle, cells, F.avg_pool2d(cells, 2)]


def read(path: Path) -> Image:
    return np.asarray(cv2.imread(str(path), cv2.IMREAD_COLOR_RGB))


def any_view(path: Path, generator: np.random.Generator) -> Image:
    image = read(path)
    side = min(*image.shape[:2], int(SIDE * 2 ** generator.uniform(-0.6, 1)))
    y, x = (generator.integers(length - side + 1) for length in image.shape[:2])
    view = cv2.resize(image[y : y + side, x : x + side], (SIDE, SIDE), interpolation=cv2.INTER_AREA)
    return np.rot90(view, int(generator.integers(4)))


def training_windows(shards: Path, out: Path, count: int, classes: tuple[str, ...]) -> list[Image]:
    """Each is two dates of four crops, drawn as `train-detector` draws them."""
    settings = settle(DetectorSettings(data=shards, out=out, size=SIDE // 2), classes)
    crops = PairCrops(open_training_pairs(settings), SIDE // 2, settings)
    pairs, labels = default_collate([crops[index] for index in range(4 * count)])
    return list(mosaics(pairs, labels, 2)[0].numpy())


@torch.no_grad()
def fit_to_early_cells(student: UNet, dates: list[Date]) -> None:
    """The linear guess of the late cells is folded into the two layers that read them."""
    early, late = (
        torch.cat([one[at][0].flatten(1).T[::3] for one in dates]).double() for at in (EARLY, LATE)
    )
    early = F.pad(early, (0, 1), value=1)
    guess = torch.linalg.solve(early.T @ early + torch.eye(early.shape[1]), early.T @ late).float()
    for name in ("context.0", "coarse.lateral"):
        weight = student.get_parameter(f"{name}.0.weight")[:, :, 0, 0]
        student.get_buffer(f"{name}.1.running_mean").sub_(weight @ guess[-1])
        weight.copy_(weight @ guess[:-1].T)


def distil(
    student: UNet,
    teacher: UNet,
    pairs: tuple[list[list[Date]], list[list[Date]]],
    singles: list[Date],
    steps: int,
) -> None:
    """A step has a pair of each of the two kinds, and two pairs of unrelated places."""
    generator, middles = np.random.default_rng(0), {}
    for network in (student, teacher):
        network.middle.register_forward_hook(lambda layer, _, made: middles.update({layer: made}))
    weights = [one for name, one in student.named_parameters() if "backbone." not in name]
    optimiser = torch.optim.Adam(weights)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, LEARNING_RATE, steps, pct_start=0.1)
    for step in range(steps):
        chosen = [kind[generator.integers(len(kind))] for kind in pairs]
        chosen += [[singles[at] for at in two] for two in generator.choice(len(singles), (2, 2))]
        dates = [pair[date] for date in (0, 1) for pair in chosen]
        view = step % 2
        with torch.no_grad():  # the student's view comes last, as its features are copied too
            other, same = (teacher.decode(batch_of(dates, LATE, one)) for one in (1 - view, view))
        found = student.decode(batch_of(dates, EARLY, view))
        loss = FEATURE_WEIGHT * F.mse_loss(middles[student.middle], middles[teacher.middle])
        for own, first, second in zip(found, same, other, strict=True):
            if own is not None and first is not None and second is not None:
                taught = (first + second.flip(-2, -1)) / 2
                loss = loss + F.binary_cross_entropy_with_logits(own, taught.sigmoid())
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("detector")
    parser.add_argument("out", type=Path)
    parser.add_argument("--pairs", type=Path, required=True)
    parser.add_argument("--revisits", type=Path, required=True)
    parser.add_argument("--images", type=Path, nargs="+", required=True)
    parser.add_argument("--blocks", type=int, default=6)
    parser.add_argument("--windows", type=int, default=400)
    parser.add_argument("--steps", type=int, default=2000)
    options, generator = parser.parse_args(), np.random.default_rng(0)
    keep_freed_memory()
    config, teacher = load_network(find_detector(options.detector))
    if not isinstance(teacher, UNet) or len(config.classes) > 2:
        parser.error("The detector must be one U-Net, with two classes or none.")
    student, count = deepcopy(teacher.eval()), options.windows
    student.backbone.shorten(options.blocks)

    def encode(image: Image) -> Date:
        return encoded(image, teacher.backbone, options.blocks)

    windows = training_windows(options.pairs, options.out, count, config.classes)
    drawn = [[encode(date) for date in pair] for pair in windows]
    real = [
        [encode(read(options.revisits / date / path.name)[:SIDE, :SIDE]) for date in "AB"]
        for path in sorted((options.revisits / "A").iterdir())[::2][:count]
    ]
    paths = sorted(path for folder in options.images for path in folder.iterdir())
    views = (any_view(paths[at], generator) for at in generator.choice(len(paths), 3 * count))
    singles = [*map(encode, views), *(pair[1] for pair in real)]
    fit_to_early_cells(student, singles + [pair[1] for pair in drawn])
    distil(student, teacher, (drawn, real), singles, options.steps)
    options.out.mkdir(parents=True, exist_ok=True)
    config = replace(config, blocks=options.blocks, backbone_scale=student.backbone.scale())
    save_detector(config, student, options.out)
    load_network(options.out)


if __name__ == "__main__":
    main()
