"""Compares groups of detectors on the two sets that choose settings, with bootstrap intervals.

python benchmarks/yardstick.py DATA usual=runs/a0,runs/a1 tried=runs/b0,runs/b1

DATA holds levir-cd-tuning/ and whu-cd/. Give each group's seeds in the same order. A frozen
backbone's features are kept on disk, so that each further detector costs only its head.
"""

import argparse
import hashlib
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray
from safetensors.torch import load_file, save
from torch import Tensor

from changen.common.files.storage import atomic_path, read_json, sha256_of, write_json
from changen.common.processes.allocator import keep_freed_memory
from changen.common.regions import distance_to
from changen.common.tiles import IGNORE, Mask
from changen.detectors.detector import Prediction
from changen.detectors.networks.trained import WEIGHTS_NAME, TrainedDetector, find_detector
from changen.detectors.windows import WindowMapper
from changen.imagery.datasets.paired.open_pair import OpenPair
from changen.imagery.datasets.paired.splits import open_pairs

TUNING_SETS = ("levir-cd-tuning", "whu-cd")
WORK = Path("runs/yardstick")
# A false alarm is of the first kind that fits it.
KINDS = ("rim of a change", "standing building", "beside a change", "open ground")
RIM, BESIDE, RESAMPLES = 2, 16, 2000

# (seeds, scenes, counts). The counts are pixels found, pixels missed, and each kind of alarm.
Counts = NDArray[np.int64]


def keep_features(detector: TrainedDetector, folder: Path) -> None:
    """In half precision, under a name that any other weight or pixel would change."""
    backbone, weights = detector.network.backbone, hashlib.sha256()
    compute: Callable[[Tensor], list[Tensor]] = backbone.forward
    for tensor in backbone.state_dict().values():
        weights.update(tensor.cpu().contiguous().numpy().tobytes())
    folder.mkdir(parents=True, exist_ok=True)

    def forward(pixels: Tensor) -> list[Tensor]:
        name = weights.copy()
        name.update(pixels.cpu().contiguous().numpy().tobytes())
        if not (path := folder / f"{name.hexdigest()}.safetensors").exists():
            maps = (one.permute(0, 2, 3, 1).half().contiguous() for one in compute(pixels))
            with atomic_path(path) as partial:
                partial.write_bytes(save({str(level): one for level, one in enumerate(maps)}))
        stored = sorted(load_file(path, str(pixels.device)).items())
        return [one.float().permute(0, 3, 1, 2) for _, one in stored]

    vars(backbone)["forward"] = forward


def tally(truth: Mask, prediction: Prediction) -> list[int]:
    found, changed = prediction.change == 1, truth == 1
    alarms, distance = found & ~changed & (truth != IGNORE), distance_to(changed)
    standing = np.zeros_like(found) if prediction.classes is None else prediction.classes.all(0)
    kinds = np.select([distance <= RIM, standing, distance <= BESIDE], [0, 1, 2], 3)
    by_kind = np.bincount(kinds[alarms], minlength=len(KINDS)).tolist()
    return [int((found & changed).sum()), int((changed & ~found).sum()), *by_kind]


def scene_counts(
    name: str | Path, data: Path, work: Path = WORK, sure_pixels: int | None = None
) -> Counts:
    """(scenes, counts), over the windows and views that `changen eval` takes."""
    folder = find_detector(str(name))
    identity = "".join(
        sha256_of(path)[:12] for path in (folder / WEIGHTS_NAME, folder / "detector.json")
    )
    identity += "" if sure_pixels is None else f"-sure-{sure_pixels}"
    if not (path := work / f"{data.name}-{identity}.json").exists():
        detector, scenes = TrainedDetector(folder, sure_pixels=sure_pixels), []
        keep_features(detector, work / "features")
        mapper = WindowMapper(detector, None, None)
        pairs = open_pairs(data, None, ("test", "val", "train"))
        for pair in pairs.pairs:
            opened = OpenPair(pairs.root, pair, pairs.bands)
            pieces = mapper.suited_to(opened.dates)(opened.dates)
            counts = [tally(opened.truth(one.frame.kept).change, one.prediction) for one in pieces]
            scenes.append(np.sum(counts, axis=0).tolist())
        write_json(path, {"scenes": scenes})
    return np.array(read_json(path)["scenes"])


def scores(counts: Counts) -> NDArray[np.float64]:
    """F1, precision and recall, pooled over the scenes, on a new first axis."""
    total = counts.sum(axis=-2)
    found, missed, alarms = total[..., 0], total[..., 1], total[..., 2:].sum(axis=-1)
    shares = (
        (2 * found, 2 * found + missed + alarms),
        (found, found + alarms),
        (found, found + missed),
    )
    return np.stack([part / np.maximum(whole, 1) for part, whole in shares])


def summary(counts: Counts) -> str:
    f1, precision, recall = scores(counts)
    spread = f" ± {f1.std(ddof=1):.3f}" if len(f1) > 1 else ""
    return f"{f1.mean():.3f}{spread} ({precision.mean():.2f}, {recall.mean():.2f})"


def lead(first: Counts, second: Counts) -> tuple[float, float, float]:
    """In mean F1, with its 95% interval. Both sides get the same draw of scenes and seeds."""
    generator, seeds = np.random.default_rng(0), min(len(first), len(second))
    both = np.stack([first[:seeds], second[:seeds]])

    def difference(counts: Counts) -> float:
        return float(np.subtract(*scores(counts)[0].mean(axis=1)))

    def drawn(count: int) -> NDArray[np.int64]:
        return generator.integers(count, size=count)

    leads = [
        difference(both[:, drawn(seeds)][:, :, drawn(both.shape[2])]) for _ in range(RESAMPLES)
    ]
    low, high = np.percentile(leads, [2.5, 97.5]).tolist()
    return difference(both), low, high


def report(
    groups: dict[str, list[Path]],
    sets: list[Path],
    work: Path = WORK,
    sure_pixels: int | None = None,
) -> None:
    """Each group's lead is that of the first over it. `sure_pixels` replaces the detectors' own."""
    cv2.setNumThreads(0)
    keep_freed_memory()
    for data in sets:
        print(f"\n{data.name}: F1 (precision, recall) | lead | alarms: {', '.join(KINDS)}")
        first = None
        for name, folders in groups.items():
            counts = np.stack([scene_counts(one, data, work, sure_pixels) for one in folders])
            ahead = (
                "" if first is None else "{:+.3f} ({:+.3f} to {:+.3f})".format(*lead(first, counts))
            )
            alarms = counts[..., 2:].sum(axis=(0, 1))
            kinds = ", ".join(f"{share:.0%}" for share in alarms / max(1, alarms.sum()))
            print(name, summary(counts), ahead, kinds, sep=" | ", flush=True)
            first = counts if first is None else first


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("groups", nargs="+", metavar="NAME=DETECTOR,DETECTOR")
    parser.add_argument("--sets", nargs="+", default=TUNING_SETS, help="folders in DATA")
    parser.add_argument("--work", type=Path, default=WORK)
    options = parser.parse_args()
    named = (group.partition("=") for group in options.groups)
    groups = {name: list(map(Path, (folders or name).split(","))) for name, _, folders in named}
    report(groups, [options.data / name for name in options.sets], options.work)


if __name__ == "__main__":
    main()
