"""Time against nearness to the 50-step result, from the same noise, under the paper's objective.

python benchmarks/fast_quality.py DATA     (DATA holds buildings-open/; it trains a model once)
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from commands import changen

from changen import EventSimulator, load_model
from changen.common.devices import pick_device
from changen.generator.engine import Engine
from changen.synthesis.planning import make_plan
from changen.synthesis.settings import SynthSettings

RECIPE = Path(__file__).parents[1] / "configs/small-noise.yaml"
PAIRS, SIDE = 16, 64
ROWS: dict[str, dict[str, Any]] = {
    "DDIM, 50 steps, other noise": {"seed": 1},
    **{f"DDIM, {steps} steps": {"steps": steps} for steps in (25, 12, 8, 6)},
    **{f"`--fast`, {steps} steps": {"steps": steps, "fast": True} for steps in (12, 8, 7, 6, 4)},
}


class Trial:
    def __init__(self, model: Path, source: Path) -> None:
        pipeline, device = load_model(model), pick_device()
        self.exact, self.fast = Engine(pipeline, device, "fp32"), Engine(load_model(model), device)
        reader = make_plan(SynthSettings(source=str(source), n=1, size=SIDE)).reader()
        tiles = [reader.tile(index) for index in range(PAIRS)]
        events = [EventSimulator()(t.mask, np.random.default_rng(n)) for n, t in enumerate(tiles)]
        self.images = np.array([tile.image for tile in tiles])
        self.masks = np.stack([event.mask for event in events])
        self.change = np.stack([event.change == 1 for event in events])

    def paint(self, seed: int = 0, **sampling: Any) -> tuple[Any, float]:
        noise = [torch.Generator().manual_seed(seed * PAIRS + n) for n in range(PAIRS)]
        engine, start = self.fast if sampling.get("fast") else self.exact, time.perf_counter()
        painted = engine.paint(
            self.images, self.masks, self.change, noise, condition_scale=1, **sampling
        )
        return painted.astype(float), time.perf_counter() - start


def psnr(errors: Any) -> str:
    return f"{10 * np.log10(255**2 / np.mean(errors**2)):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", type=Path, default=Path("runs/small-noise"))
    options = parser.parse_args()
    source = options.data / "buildings-open"
    changen("train", config=RECIPE, source=source, out=options.model)
    trial = Trial(options.model, source)
    trial.paint(steps=1)
    reference, usual_seconds = trial.paint()
    print("| Sampler | Time over DDIM's 50 | PSNR | PSNR in the change |\n" + "|---" * 4 + "|")
    for name, sampling in ROWS.items():
        painted, seconds = trial.paint(**sampling)
        errors = painted - reference
        cells = f"{seconds / usual_seconds:.2f}", psnr(errors), psnr(errors[trial.change])
        print("", name, *cells, "", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
