"""Trains a plain detector that is not ours on shards as they are, and scores it on real change.

    python benchmarks/outside.py DATA buildings ours=runs/pairs real=DATA/levir-cd-tuning
    python benchmarks/outside.py DATA every-kind ours=runs/pairs real=DATA/clcd
    python benchmarks/outside.py DATA buildings ours=runs/pairs none= --then DATA/levir-cd-tuning

A row learns from a folder of shards, or from real pairs in A/, B/ and label/. With `--then`, it
goes on with four real scenes, and a row without a folder starts there. Running it again resumes.

This file is the yardstick: it imports nothing of changen, and its constants do not change, or else
figures would no longer compare. The detector is a Siamese ResNet-18 that learns whole, with flips
and turns alone.
"""

import argparse
import hashlib
import json
import tarfile
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import timm
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

SCORED = {
    "buildings": ("levir-cd-tuning", "whu-cd", "levir-cd/test"),
    "every-kind": ("clcd", "cdd", "dsifn-cd"),
}
HALVED = "clcd"  # its even pairs may be learned from, and its odd ones are scored
STEPS, BATCH, CROP, WIDTH = 400, 8, 96, 32
LEARNING_RATE, BACKBONE_RATE, WARM_UP, AVERAGED_FROM = 2e-3, 3e-4, 20, 0.4
REAL_SCENES, REAL_STEPS = 4, 200  # for `--then`
IGNORE, BINS = 255, 2000
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
# Emulated bf16 would take hours.
HAS_BF16 = DEVICE.type == "cuda" or getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()

Pixels = NDArray[np.uint8]


class Pair(NamedTuple):
    dates: Pixels  # (2, height, width, 3)
    change: Pixels


class Detector(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.backbone = timm.create_model(
            "resnet18.a1_in1k", pretrained=True, features_only=True, out_indices=(1, 2, 3)
        )
        self.levels = nn.ModuleList(_layer(channels, 1) for channels in (64, 128, 256))
        self.head = nn.Sequential(_layer(WIDTH, 3), _layer(WIDTH, 3), nn.Conv2d(WIDTH, 1, 1))

    def forward(self, dates: Tensor) -> Tensor:
        """From (batch, 2, height, width, 3) to the logits of change."""
        pixels = (dates.flatten(0, 1).permute(0, 3, 1, 2) / 255 - 0.45) / 0.225
        with torch.autocast(DEVICE.type, torch.bfloat16, HAS_BF16):
            maps = zip(self.levels, self.backbone(pixels), strict=True)
            *finer, total = (level((one[0::2] - one[1::2]).abs()) for level, one in maps)
            for one in reversed(finer):
                total = one + F.interpolate(total, one.shape[2:], mode="bilinear")
            logits = self.head(total)
        return F.interpolate(logits.float(), pixels.shape[2:], mode="bilinear")[:, 0]


def _layer(channels: int, kernel: int) -> nn.Module:
    convolution = nn.Conv2d(channels, WIDTH, kernel, padding=kernel // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(WIDTH), nn.ReLU())


def _pair(earlier: bytes, later: bytes, change: bytes) -> Pair:
    dates = [
        cv2.imdecode(np.frombuffer(one, np.uint8), cv2.IMREAD_COLOR_RGB) for one in (earlier, later)
    ]
    return Pair(
        np.stack(dates), cv2.imdecode(np.frombuffer(change, np.uint8), cv2.IMREAD_GRAYSCALE)
    )


def shard_pairs(folder: Path) -> list[Pair]:
    samples: dict[str, dict[str, bytes]] = defaultdict(dict)
    for path in sorted(folder.glob("*.tar")):
        with tarfile.open(path) as shard:
            for member in shard:
                key, field, *_ = member.name.split(".")
                if file := shard.extractfile(member):
                    samples[key][field] = file.read()
    return [_pair(one["t1"], one["t2"], one["change"]) for one in samples.values()]


@cache
def real_pairs(folder: Path, scored: bool) -> list[Pair]:
    pairs = []
    for label in sorted(folder.rglob("label/*.png")):
        dates = (next((label.parents[1] / date).glob(f"{label.stem}.*")) for date in "AB")
        pair = _pair(*(path.read_bytes() for path in (*dates, label)))
        pairs.append(pair._replace(change=(pair.change > 127).view(np.uint8)))
    return pairs[scored::2] if folder.name == HALVED else pairs


def crop_of(pairs: list[Pair], generator: np.random.Generator) -> Pair:
    """Half of the crops are the most changed of four, as real scenes have little change."""
    dates, change = pairs[generator.integers(len(pairs))]
    corners = generator.integers(
        np.subtract(change.shape, CROP - 1), size=(generator.choice([1, 4]), 2)
    )
    windows = [np.s_[y : y + CROP, x : x + CROP] for y, x in corners]
    window = max(windows, key=lambda one: np.count_nonzero(change[one] == 1))
    turns, direction = int(generator.integers(4)), int(generator.choice([1, -1]))
    return Pair(
        np.rot90(dates[:, *window][:, ::direction], turns, (1, 2)),
        np.rot90(change[window][::direction], turns),
    )


def train(detector: Detector, pairs: list[Pair], steps: int, seed: int) -> None:
    """Leaves the mean of the later weights, which varies less among seeds than the last ones."""
    others = [*detector.levels.parameters(), *detector.head.parameters()]
    backbone = {"params": detector.backbone.parameters(), "lr": BACKBONE_RATE}
    groups: list[dict[str, Any]] = [backbone, {"params": others}]
    optimizer = torch.optim.AdamW(groups, LEARNING_RATE, fused=True)
    rates = torch.optim.lr_scheduler.LinearLR(optimizer, 1 / WARM_UP, total_iters=WARM_UP)
    average = AveragedModel(detector, use_buffers=True)
    generator = np.random.default_rng([seed, steps])
    detector.train()
    for step in range(steps):
        crops = zip(*(crop_of(pairs, generator) for _ in range(BATCH)), strict=True)
        dates, change = (torch.from_numpy(np.stack(one)).to(DEVICE) for one in crops)
        logits, known, truth = detector(dates), (change != IGNORE).float(), (change == 1).float()
        found = logits.sigmoid() * known
        dice = 1 - (2 * (found * truth).sum() + 1) / (found.sum() + truth.sum() + 1)
        optimizer.zero_grad()
        (F.binary_cross_entropy_with_logits(logits, truth, known) + dice).backward()
        optimizer.step()
        rates.step()
        if step >= AVERAGED_FROM * steps:
            average.update_parameters(detector)
    detector.load_state_dict(average.module.state_dict())


@torch.inference_mode()
def score(detector: Detector, pairs: list[Pair]) -> dict[str, float]:
    """Over the pixels of all scenes. F1 is at a probability of 0.5."""
    counts = torch.zeros(2 * BINS, dtype=torch.long)
    detector.eval()
    for dates, change in pairs:
        logits = detector(torch.from_numpy(dates)[None].to(DEVICE))[0].cpu()
        bins = (BINS / 2 - logits * 50).long().clamp(0, BINS - 1)  # the surest come first
        counts += (
            (bins + BINS * torch.from_numpy(change).long()).flatten().bincount(minlength=2 * BINS)
        )
    alarms, found = counts.view(2, BINS).cumsum(1).double()
    precision, recall = found / (found + alarms).clamp(min=1), found / found[-1]
    middle = BINS // 2 - 1
    return {
        "f1": float(2 * found[middle] / (found[middle] + alarms[middle] + found[-1])),
        "ap": float((precision * recall.diff(prepend=recall.new_zeros(1))).sum()),
        "precision": float(precision[middle]),
        "recall": float(recall[middle]),
    }


def trained(stages: list[tuple[list[Pair], int]], seed: int) -> Detector:
    torch.manual_seed(seed)
    detector = Detector().to(DEVICE, memory_format=torch.channels_last)  # type: ignore[call-overload]
    for pairs, steps in stages:
        train(detector, pairs, steps, seed)
    return detector


def row(folder: str, options: argparse.Namespace) -> list[dict[str, dict[str, float]]]:
    """Each seed's scores on each set. They are kept under a digest of all that was learned from."""
    stages = (
        [(shard_pairs(Path(folder)) or real_pairs(Path(folder), False), STEPS)] if folder else []
    )
    if options.then:
        scenes = real_pairs(options.then, False)
        stages.append((scenes[:: max(1, len(scenes) // REAL_SCENES)][:REAL_SCENES], REAL_STEPS))
    if not stages or not all(pairs for pairs, _ in stages):
        raise SystemExit(f"Found nothing to learn from in '{folder}'.")
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for pairs, _ in stages:
        for pair in pairs:
            digest.update(pair.dates.tobytes() + pair.change.tobytes())
    paths = [
        options.work / f"{digest.hexdigest()[:16]}-{options.kind}-{seed}.json"
        for seed in range(options.seeds)
    ]
    for seed, path in enumerate(paths):
        if not path.exists():
            detector = trained(stages, seed)
            sets = {name: real_pairs(options.data / name, True) for name in SCORED[options.kind]}
            path.write_text(json.dumps({name: score(detector, one) for name, one in sets.items()}))
    return [json.loads(path.read_text()) for path in paths]


def summary(seeds: list[dict[str, float]]) -> str:
    f1, ap, precision, recall = (np.array([one[key] for one in seeds]) for key in seeds[0])
    spread = f" ± {f1.std(ddof=1):.3f}" if len(seeds) > 1 else ""
    return f"{f1.mean():.3f}{spread}, {ap.mean():.3f} ({precision.mean():.2f}, {recall.mean():.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("kind", choices=SCORED)
    parser.add_argument("rows", nargs="+", metavar="NAME=FOLDER")
    parser.add_argument("--then", type=Path, help="real pairs to go on with")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--work", type=Path, default=Path("runs/outside"))
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    print("F1, average precision (precision, recall)", *SCORED[options.kind], sep=" | ")
    for name, _, folder in (one.partition("=") for one in options.rows):
        seeds = row(folder, options)
        cells = (summary([one[scored] for one in seeds]) for scored in SCORED[options.kind])
        print(name, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
