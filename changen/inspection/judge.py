"""The judge, which tells each cell's class; and the probe, which seeks change in one date."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from scipy.stats import rankdata
from torch import Tensor, nn

from changen.common.devices import computing_in, pick_device, pick_precision
from changen.common.errors import require
from changen.common.processes.threads import BUILDING
from changen.common.randomness import derived_seed, stream
from changen.common.tiles import Image, Mask
from changen.detectors.encoders.dinov2 import PATCH
from changen.detectors.encoders.encoder import PRETRAINED, Encoder
from changen.shards.sample import Sample

CELL, COARSE_CELL = 4, 16  # in pixels: the finest map's, and the coarsest one's
WIDTH, BATCH, WINDOW = 24, 8, 6  # a window is of coarse cells
LEARNING_RATE, MOST_STEPS, STEPS_AN_IMAGE = 6e-3, 250, 4

Loss = Callable[[Tensor, Tensor], Tensor]
JUDGE_FOLDS, PROBE_FOLDS = 3, 2
FEWEST_CELLS = 50  # of changed and of unchanged ground, for a class to be probed

Shares = NDArray[np.float32]  # (classes, rows, columns)


class Seen(NamedTuple):
    """One image, in half precision and on the host, where a thousand of them fit."""

    maps: list[Tensor]  # (channels, rows, columns), at strides 4, 8 and 16
    vector: Tensor  # DINOv2's class token


class Eyes:
    """DINOv2 tells what things are, and the first layers of a ResNet where their edges lie."""

    def __init__(self, device: str, precision: str) -> None:
        self.device = pick_device(device)
        self.precision = pick_precision(precision, self.device)
        self._meaning = Encoder("dinov2-small", PRETRAINED).freeze().to(self.device)
        self._detail = Encoder("resnet18", PRETRAINED, levels=3).freeze().to(self.device)

    @torch.no_grad()
    def __call__(self, images: list[Image]) -> list[Seen]:
        pixels = torch.from_numpy(np.stack(images)).to(self.device).permute(0, 3, 1, 2) / 255
        grid = max(2, round(pixels.shape[-1] / COARSE_CELL))
        meaning = self._meaning
        with computing_in(self.precision, self.device):
            fine = self._detail(_resized(pixels, grid * COARSE_CELL))[1:]
            normalised = (_resized(pixels, grid * PATCH) - meaning.mean) / meaning.deviation
            vectors, coarse = meaning.body.class_token_and_map(normalised)
        require(bool(vectors.isfinite().all()), "The encoder yields NaN. Try --precision fp32.")
        maps = [level.half().cpu() for level in (*fine, coarse)]
        return [
            Seen([level[number] for level in maps], vector)
            for number, vector in enumerate(vectors.float().cpu().clone())
        ]


def _resized(pixels: Tensor, side: int) -> Tensor:
    return pixels if pixels.shape[-1] == side else F.interpolate(pixels, side, mode="bicubic")


class Head(nn.Module):
    """From the maps of `Seen` to logits on the finest one's grid."""

    def __init__(self, channels: Sequence[int], outputs: int) -> None:
        super().__init__()
        self.levels = nn.ModuleList(
            nn.Sequential(nn.Conv2d(count, WIDTH, 1), nn.BatchNorm2d(WIDTH)) for count in channels
        )
        self.mixer = nn.Conv2d(WIDTH, WIDTH, 3, padding=1, padding_mode="replicate")
        self.out = nn.Conv2d(WIDTH, outputs, 1)

    def forward(self, maps: list[Tensor]) -> Tensor:
        *finer, total = (level(one) for level, one in zip(self.levels, maps, strict=True))
        for level in reversed(finer):
            total = level + F.interpolate(total, scale_factor=2.0, mode="bilinear")
        total = total.relu()
        return self.out(total + self.mixer(total).relu())


class HeldOutHeads:
    """A head for each fold of the scenes, fitted on the other folds.

    Args:
        targets: For each image, what `loss` takes beside the logits: (planes, rows, columns).
        scenes: For each image, the name of what must not be on both sides of a fold.
    """

    def __init__(
        self,
        images: Sequence[Seen],
        targets: Sequence[Tensor],
        scenes: Sequence[str],
        outputs: int,
        loss: Loss,
        folds: int,
        seed: int,
        device: torch.device,
    ) -> None:
        self._device = device
        self._folds = {name: number % folds for number, name in enumerate(sorted(set(scenes)))}
        self._heads = []
        for fold in range(folds):
            others = [number for number, name in enumerate(scenes) if self._folds[name] != fold]
            with BUILDING, torch.random.fork_rng([]):
                torch.manual_seed(derived_seed(seed, "head", fold))
                head = Head([len(level) for level in images[0].maps], outputs).to(device)
            examples = [(images[number], targets[number]) for number in others]
            self._heads.append(self._fitted(head, examples, loss, stream(seed, "windows", fold)))

    @torch.no_grad()
    def __call__(self, image: Seen, scene: str) -> Tensor:
        """Logits on the host. No head has seen a scene that is new, so the first takes it."""
        maps = [level[None].to(self._device).float() for level in image.maps]
        return self._heads[self._folds.get(scene, 0)](maps)[0].cpu()

    def _fitted(
        self,
        head: Head,
        examples: list[tuple[Seen, Tensor]],
        loss: Loss,
        generator: np.random.Generator,
    ) -> Head:
        windows = len(examples) * -(-examples[0][0].maps[-1][0].numel() // WINDOW**2)
        steps = min(MOST_STEPS, max(60, STEPS_AN_IMAGE * windows))
        optimizer = torch.optim.AdamW(head.parameters(), LEARNING_RATE, weight_decay=0.05)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, LEARNING_RATE, steps, pct_start=0.1
        )
        for _ in range(steps):
            picked = [examples[number] for number in generator.integers(len(examples), size=BATCH)]
            batch = zip(*(_window(seen, wanted, generator) for seen, wanted in picked), strict=True)
            *maps, targets = (torch.stack(part).to(self._device).float() for part in batch)
            loss(head(maps), targets).backward()
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
        return head.eval()


def _window(image: Seen, target: Tensor, generator: np.random.Generator) -> list[Tensor]:
    grid = image.maps[-1].shape[-1]
    side = min(WINDOW, grid)
    y, x = generator.integers(grid - side + 1, size=2).tolist()
    assert target.shape[-1] == grid * COARSE_CELL // CELL

    def cut(planes: Tensor) -> Tensor:
        cells = planes.shape[-1] // grid
        return planes[:, y * cells : (y + side) * cells, x * cells : (x + side) * cells]

    return [cut(planes) for planes in (*image.maps, target)]


class Viewed(NamedTuple):
    sample: Sample
    dates: list[Seen]
    scene: str  # samples of one scene overlap, so they stay in one fold


def cell_shares(mask: Mask, classes: int, cells: int) -> Shares:
    """How much of each cell each class covers. Ignored pixels count for none."""
    planes = ((mask == value).astype(np.float32) for value in range(classes))
    return np.stack(
        [cv2.resize(one, (cells, cells), interpolation=cv2.INTER_AREA) for one in planes]
    )


class Judge:
    """Learns the classes from first dates alone."""

    def __init__(
        self, viewed: Sequence[Viewed], classes: int, seed: int, device: torch.device
    ) -> None:
        targets = [_shares(one.sample.masks[0], classes, one.dates[0]) for one in viewed]
        totals = torch.stack([one.float().sum((1, 2)) for one in targets]).sum(0)
        # Unweighted, a rare class would never be found. Wholly balanced, it would be everywhere.
        weights = (totals.sum().clamp(min=1) / totals.clamp(min=1)).pow(0.3).clamp(max=5).to(device)

        def loss(logits: Tensor, shares: Tensor) -> Tensor:
            return F.cross_entropy(logits, shares, weights)

        firsts, scenes = [one.dates[0] for one in viewed], [one.scene for one in viewed]
        self._heads = HeldOutHeads(
            firsts, targets, scenes, classes, loss, JUDGE_FOLDS, seed, device
        )

    def __call__(self, viewed: Viewed) -> list[Shares]:
        """The probability of each class, for every date."""
        return [self._heads(date, viewed.scene).softmax(0).numpy() for date in viewed.dates]


def leak(viewed: Sequence[Viewed], classes: int, seed: int, device: torch.device) -> float | None:
    """How well the later date alone tells changed cells from unchanged ones of the same class.

    It is the area under the ROC curve, so 0.5 is no leak. Comparing within each class takes out
    what the classes tell, such as that most buildings of a set are new.
    """
    dates = [int(not one.sample.is_reversed) for one in viewed]  # the later one as it is stored
    laters = [one.dates[date] for one, date in zip(viewed, dates, strict=True)]
    scenes = [one.scene for one in viewed]
    targets = []
    for (sample, _, _), date, later in zip(viewed, dates, laters, strict=True):
        # A plane for each class that has not changed, and then one for each that has.
        mask, changed = sample.masks[date].astype(np.uint16), sample.changes[0] == 1
        ids = np.where(mask < classes, mask + classes * changed, 2 * classes)
        targets.append(_shares(ids, 2 * classes, later))
    totals = torch.stack([one.float().sum((1, 2)) for one in targets]).sum(0).view(2, classes)
    probed = [value for value in range(classes) if totals[:, value].min() >= FEWEST_CELLS]
    if not probed:
        return None
    weights = (totals[1] / totals.clamp(min=1)).view(2, 1, classes, 1, 1).to(device)

    def loss(logits: Tensor, shares: Tensor) -> Tensor:
        kept, changed = torch.stack(shares.chunk(2, 1)) * weights
        return (kept * F.softplus(logits) + changed * F.softplus(-logits)).mean()

    probes = HeldOutHeads(laters, targets, scenes, classes, loss, PROBE_FOLDS, seed, device)
    logits = torch.stack([probes(*one) for one in zip(laters, scenes, strict=True)])
    whole = torch.stack([one > 0.75 for one in targets])
    areas = {
        value: area_under_curve(
            *(logits[:, value][whole[:, at]] for at in (value, classes + value))
        )
        for value in probed
        if whole[:, value].any() and whole[:, classes + value].any()
    }
    shares = totals[1, list(areas)].numpy()
    return float(np.average(list(areas.values()), weights=shares)) if areas else None


def area_under_curve(negatives: Tensor, positives: Tensor) -> float:
    """The chance that a positive has the higher score, where a tie counts as half."""
    ranks = rankdata(torch.cat([positives, negatives]).numpy())[: len(positives)]
    return float((ranks.astype(np.float64).mean() - (len(positives) + 1) / 2) / len(negatives))


def _shares(mask: NDArray[Any], classes: int, seen: Seen) -> Tensor:
    return torch.from_numpy(cell_shares(mask, classes, seen.maps[0].shape[-1])).half()
