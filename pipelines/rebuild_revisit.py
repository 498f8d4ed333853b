"""Teaches the bundled revisit network, which paints another day. Running it again resumes.

python pipelines/rebuild_revisit.py DATA/naip-revisits

The source may be any folder of revisits. Its buildings are model-labelled.
"""

import argparse
import copy
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import Dataset, default_collate

from changen.cli.console import progress_bar
from changen.common.processes.allocator import keep_freed_memory
from changen.common.progress import progress, shown_by
from changen.common.randomness import stream
from changen.common.tiles import IGNORE, Image, Mask, Region, Window
from changen.events.another_day import in_the_cast_of
from changen.generator.catalog import BUNDLED, BUNDLED_REVISIT
from changen.generator.codecs.codec import load_autoencoder
from changen.generator.revisit import RevisitNetwork
from changen.generator.rsdit import RSDiT
from changen.imagery.scene import OpenScene
from changen.synthesis.planning import make_plan
from changen.synthesis.revisits import Revisits
from changen.synthesis.settings import SynthSettings
from changen.training.generator.holes import relight
from changen.training.loop import PREVIEW_COUNT, Loop, save_preview
from changen.training.processes import start_accelerator
from changen.training.settings import LoopSettings

TILE, CROP, SPANS = 256, 64, (48, 84)  # a crop spans so many of the source's pixels
UNTOLD_SHARE = 0.25  # of crops that are not told their objects, as sources without labels are not
NETWORK = {"depth": 4, "width": 128, "heads": 2, "window": 4, "detail_width": 32}

Place = tuple[Image, Mask]  # both dates on a first axis, and the mask that holds for both


class RevisitCrops(Dataset[tuple[Image, Region, Image, Region]]):
    """A date, its objects, the other date in the first one's cast, and what is known to stay."""

    def __init__(self, places: list[Place], size: int = CROP) -> None:
        self.size = size
        both_ways = ((*dates[::way], mask) for dates, mask in places for way in (1, -1))
        self.views = [((one, in_the_cast_of(one, other)), mask) for one, other, mask in both_ways]

    def __getitem__(self, index: int) -> tuple[Image, Region, Image, Region]:
        generator = stream(0, "revisit", index)
        dates, mask = self.views[generator.integers(len(self.views))]
        span = int(generator.integers(*SPANS)) * self.size // CROP
        y, x = generator.integers(np.subtract(mask.shape, span - 1))
        turns, way = int(generator.integers(4)), int(generator.choice([1, -1]))

        def cut(layer: Image, interpolation: int) -> Image:
            part = np.rot90(layer[y : y + span, x : x + span][::way], turns).copy()
            return cv2.resize(part, (self.size, self.size), interpolation=interpolation)

        both = np.vstack([cut(one, cv2.INTER_CUBIC) for one in dates])
        if generator.random() < 0.5:  # other sources are sharper than this one
            both = cv2.addWeighted(both, 2, cv2.GaussianBlur(both, (0, 0), 1), -1, 0)
        image, revisit = np.split(relight(both, generator), 2)
        mask = cut(mask, cv2.INTER_NEAREST_EXACT)
        return image, (mask == 1) & (generator.random() >= UNTOLD_SHARE), revisit, mask != IGNORE


class RevisitTask:
    def __init__(self, places: list[Place], out: Path) -> None:
        codec = load_autoencoder(BUNDLED / "buildings" / "vae")
        transformer = RSDiT(
            latent_channels=codec.config.latent_channels,
            latent_stride=codec.config.stride,
            condition_channels=3,
            condition_width=48,
            embedder="strided",
            learn_variance=False,
            takes_guide=True,
            **NETWORK,
        )
        self.model: nn.Module = RevisitNetwork(transformer, codec)
        self.examples: Dataset[Any] = RevisitCrops(places)
        self._hidden = [one for one in transformer.blocks.parameters() if one.ndim == 2]
        shown, self.out = RevisitCrops(places, 2 * CROP), out
        self._shown = default_collate([shown[index] for index in range(PREVIEW_COUNT)])

    def hidden_matrices(self) -> list[nn.Parameter]:
        return self._hidden

    def rate_factors(self) -> dict[nn.Parameter, float]:
        return {}

    def loss(self, model: nn.Module, batch: Any, generator: torch.Generator) -> Tensor:
        *given, known = batch
        errors = model(*given, generator)
        return (errors * F.adaptive_avg_pool2d(known[:, None].float(), errors.shape[2:])).mean()

    def preview(self, average: Any, step: int) -> Image:
        """Rows: a date, its real revisit, and a painted one."""
        images, objects, revisits, _ = (one.to(average.transformer.device) for one in self._shown)
        noise = [torch.Generator().manual_seed(seed) for seed in range(len(images))]
        rows = images, revisits, average.paint(images, objects, noise)
        return save_preview([one.cpu().numpy() for one in rows], self.out, step)

    def export(self, average: Any, step: int) -> None:
        copy.deepcopy(average.transformer).half().save_pretrained(self.out / "transformer")
        average.vae.save_pretrained(self.out / "vae")


def places_of(folder: str) -> list[Place]:
    """Registered, and with ignore where a building may have come or gone."""
    plan = make_plan(SynthSettings(source=folder, label_with="buildings", method="inpaint", n=1))
    assert plan.source is not None
    revisits, places = Revisits(plan, {}), []
    with progress("place", len(plan.source.scenes)) as advance:
        for index, scene in enumerate(plan.source.scenes):
            tile = revisits.added_to(
                OpenScene(plan.source, scene).read(Window(0, 0, TILE, TILE)), index
            )
            if tile.image is not None and tile.revisit is not None:
                places.append((np.stack([tile.image, tile.revisit]), tile.mask))
            advance(1)
    return places


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source")
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--work", type=Path, default=Path("runs/revisit"))
    parser.add_argument("--into", type=Path, default=BUNDLED_REVISIT)
    options = parser.parse_args()
    keep_freed_memory()
    settings = LoopSettings(
        steps=options.steps,
        batch_size=16,
        optimizer="muon",
        learning_rate=3e-3,
        warmup_steps=30,
        cooldown_start=options.steps // 2,
        cooldown_steps=options.steps - options.steps // 2,
        ema_decay=0.995,
        log_every=100,
        checkpoint_every=500,
        preview_every=500,
    )
    torch.manual_seed(settings.seed)
    options.work.mkdir(parents=True, exist_ok=True)
    with shown_by(progress_bar):
        task = RevisitTask(places_of(options.source), options.work)
        loop = Loop(task, settings, start_accelerator(settings), options.work)
        loop.run()
    task.out = options.into
    task.export(loop.state.average, options.steps)


if __name__ == "__main__":
    main()
