"""A paper preset beside its light twin, by their losses after the same training time.

python benchmarks/light_preset.py DATA     (DATA holds buildings-open/)

Both have the fitted codec, rectified flow, and the same crops in the same order.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import default_collate

from changen.common.processes.allocator import keep_freed_memory
from changen.training.generator.run import prepare_training
from changen.training.generator.settings import TrainSettings
from changen.training.loop import Loop

RECIPE: dict[str, Any] = {"codec": "fitted", "objective": "flow", "size": 64, "batch_size": 4}
RECIPE |= {"learning_rate": 5e-4, "warmup_steps": 10, "ema_decay": 0.95, "redraw_plain": 0.75}
TIMED_STEPS, UNSEEN_FROM, UNSEEN_BATCHES, BATCH = 15, 10**9, 8, 8


def trained(settings: TrainSettings) -> Loop:
    loop = prepare_training(settings)
    loop.run()
    return loop


@torch.no_grad()
def unseen_loss(loop: Loop) -> float:
    """On later crops of the same run, with the same noise for every network."""
    device = loop.accelerator.device
    generator, total = torch.Generator(device).manual_seed(0), 0.0
    for first in range(UNSEEN_FROM, UNSEEN_FROM + UNSEEN_BATCHES * BATCH, BATCH):
        crops = default_collate([loop.task.examples[first + place] for place in range(BATCH)])
        batch = [one.to(device) for one in crops]
        total += float(loop.task.loss(loop.state.average, batch, generator))
    return total / UNSEEN_BATCHES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--preset", default="S")
    parser.add_argument("--seconds", type=float, default=150, help="for each")
    options = parser.parse_args()
    keep_freed_memory()
    source = str(options.data / "buildings-open")
    for preset in (options.preset, f"{options.preset}-light"):
        with tempfile.TemporaryDirectory() as folder:
            chosen: dict[str, Any] = RECIPE | {"preset": preset}
            settings = TrainSettings(source=source, out=Path(folder), **chosen)
            pace = TIMED_STEPS / trained(settings.replace(steps=TIMED_STEPS)).state.seconds
            loop = trained(settings.replace(steps=max(TIMED_STEPS, round(pace * options.seconds))))
            taken = f"{loop.state.step} steps in {loop.state.seconds:.0f} s"
            print(f"{preset}: {taken}, loss {unseen_loss(loop):.4f}", flush=True)


if __name__ == "__main__":
    main()
