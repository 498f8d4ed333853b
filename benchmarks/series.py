"""OPTIMUS on held-out generated series: does it rank persistent events above the others?

python benchmarks/series.py DATA     (DATA holds buildings-open/)

Half of the series gain or lose buildings for good. A quarter do so for a while, and a quarter not
at all. Every date has a light, colour and registration of its own.
"""

import argparse
import csv
import tempfile
from pathlib import Path

import numpy as np
import PIL.Image
import torch
from commands import changen
from scipy.stats import mannwhitneyu

from changen import EventSimulator, load_model
from changen.common.randomness import stream
from changen.synthesis.planning import make_plan
from changen.synthesis.settings import SynthSettings
from changen.training.detector.augment import jitter

FRAMES, SIDE, SHIFT = 12, 64, 2
KINDS = ("persistent", "passing", "persistent", "none")


def dates_with_event(kind: str, generator: np.random.Generator) -> range:
    start = int(generator.integers(3, FRAMES - 4))
    return range(start, {"persistent": FRAMES, "passing": start + 2, "none": start}[kind])


def write_series(source: Path, folder: Path, numbers: range) -> None:
    """Each number takes another scene. Both states are painted, so that blur is no cue."""
    plan = make_plan(SynthSettings(source=str(source), n=1, size=SIDE + 4 * SHIFT))
    reader, model, simulate = plan.reader(), load_model("buildings"), EventSimulator()
    for number in numbers:
        tile, generator = reader.tile(number), stream(0, "series", number)
        event = simulate(tile.mask, generator)
        if not (event.change == 1).any():
            continue
        states = model(
            [tile.image] * 2,
            [tile.mask] * 2,
            [tile.mask, event.mask],
            generator=[torch.Generator().manual_seed(number) for _ in range(2)],
            output_type="uint8",
        ).images
        kind = KINDS[number % len(KINDS)]
        changed, place = dates_with_event(kind, generator), folder / f"{kind}-{number}"
        place.mkdir(parents=True)
        for date in range(FRAMES):
            top, left = generator.integers(SHIFT + 1, size=2)
            frame = states[int(date in changed)][top : top + SIDE, left : left + SIDE]
            PIL.Image.fromarray(jitter(frame, 1, generator)).save(place / f"{date}.png")


def auroc(rows: list[dict[str, str]], score: str) -> float:
    lasting, others = (
        [float(row[score]) for row in rows if row["series"].startswith("persistent") == wanted]
        for wanted in (True, False)
    )
    return float(mannwhitneyu(lasting, others).statistic / len(lasting) / len(others))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--series", type=int, default=120, help="to train on, and to score")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work, count = Path(folder), options.series
        for name, first in {"train": 0, "held-out": count}.items():
            write_series(options.data / "buildings-open", work / name, range(first, first + count))
        changen("rank-series", data=work / "train", out=work / "model", localise=0)
        held_out = {"data": work / "held-out", "model": work / "model"}
        changen("rank-series", **held_out, out=work / "ranking", localise=0)
        with (work / "ranking/ranking.csv").open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
    print(f"{len(rows)} series")
    for score in ("pivot", "spearman"):
        print(f"AUROC by {score}: {auroc(rows, score):.3f}")


if __name__ == "__main__":
    main()
