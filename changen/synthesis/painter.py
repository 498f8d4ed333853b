"""The images of every date, for a batch of storylines."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
import torch

from changen.common.devices import pick_device
from changen.common.randomness import derived_seed, stream
from changen.common.tiles import IGNORE
from changen.generator.engine import Batch, Engine
from changen.generator.folder import load_model
from changen.shards.sample import Sample
from changen.synthesis.plan import Plan
from changen.synthesis.storyline import Storyline

# A CPU is fastest while a batch stays in its cache; a GPU needs far more to be busy.
CPU_BATCH_PIXELS, GPU_BATCH_PIXELS = 256 * 256, 32 * 256 * 256
AROUND_CHANGE = np.ones((13, 13), np.uint8)  # takes in a new object's shadow


class Painter:
    def __init__(self, plan: Plan) -> None:
        settings = plan.settings
        assert plan.match is not None
        self.seed, self.settled = settings.seed, plan.settled
        self.sampling = {name: plan.settled[name] for name in ("steps", "condition_scale", "fast")}
        self.device = pick_device(settings.own_device)
        pipeline = load_model(plan.match.model.folder)
        self.engine = Engine(
            pipeline, self.device, settings.precision, settings.attention, settings.compile
        )
        pixels = CPU_BATCH_PIXELS if self.device.type == "cpu" else GPU_BATCH_PIXELS
        self.batch_size = settings.batch_size or max(1, min(pixels // settings.size**2, 64))
        self._model_ids = np.full(256, IGNORE, np.uint8)
        self._model_ids[: len(plan.match.painted_as)] = plan.match.painted_as

    def __call__(self, stories: Sequence[Storyline]) -> list[Sample]:
        """Takes the stories whose `index // batch_size` is the same.

        A short batch is filled with repeats. Sample i then always has the same place in a batch
        of the same shape, and its pixels do not depend on `--n` or on where shards end.
        """
        by_place = {story.index % self.batch_size: story for story in stories}
        full = [by_place.get(place, stories[0]) for place in range(self.batch_size)]
        dates = self._dates(full)
        return [
            story.sample([images[place] for images in dates]) for place, story in by_place.items()
        ]

    def paint(
        self,
        images: Batch | None,
        masks: Batch,
        change: Batch | None,
        noise: list[torch.Generator] | None = None,
        **sampling: Any,
    ) -> Batch:
        ids = self._model_ids[masks]
        return self.engine.paint(images, ids, change, noise, **self.sampling | sampling)

    def _guidance_ratio(self, story: Storyline) -> float:
        if story.guide:
            return 1.0  # its ground is new already, and keeps more detail than painted ground has
        middle, spread = self.settled["guidance_ratio"], self.settled["guidance_spread"]
        drawn = middle + spread * stream(self.seed, "guidance", story.index).uniform(-1, 1)
        return min(1.0, max(0.0, drawn))

    def _dates(self, stories: list[Storyline]) -> list[Batch]:
        # On the CPU, so that a sample's noise is the same on every device.
        noise = [
            torch.Generator().manual_seed(derived_seed(self.seed, "noise", story.index))
            for story in stories
        ]
        real = [story.tile.image for story in stories if story.tile.image is not None]
        masks = np.stack([story.tile.mask for story in stories])
        dates = [np.stack(real) if real else self.paint(None, masks, None, noise)]
        no_data = np.stack([story.tile.no_data for story in stories])
        guide, ratios = dates[0].copy(), [self._guidance_ratio(story) for story in stories]
        for outcomes in zip(*(story.outcomes for story in stories), strict=True):
            masks = np.stack([outcome.mask for outcome in outcomes])
            change = np.stack([outcome.change == 1 for outcome in outcomes])
            for place, story in enumerate(stories):
                if story.guide:
                    guide[place], change[place] = story.guide
            painted = self.paint(guide, masks, change, noise, guidance_ratio=ratios)
            painted[no_data] = 0
            dates.append(painted)
            # A copy of a copy loses detail at each date. So ground guides the next date as it
            # looked when it last changed. The guide itself is never written to a shard.
            near = np.stack([cv2.dilate(region.view(np.uint8), AROUND_CHANGE) for region in change])
            guide = np.where(near[..., None], painted, guide)
        return dates
