"""Painting by RS-DiT."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from changen.common.devices import pick_device
from changen.common.tiles import IGNORE, Image
from changen.generator.engine import Engine, usual_batch_size
from changen.generator.loading import BareModel
from changen.synthesis.painters.painter import Canvas, Painter
from changen.synthesis.plan import Plan

SAMPLING = ("steps", "condition_scale", "fast", "donor_noise")
FEW_STEPS = 8


class DiffusionPainter(Painter):
    def __init__(self, plan: Plan) -> None:
        settings = plan.settings
        assert plan.match is not None
        self.sampling = {name: plan.settled[name] for name in SAMPLING}
        device, pipeline = pick_device(settings.own_device), BareModel(plan.match.model)
        self.engine = Engine(
            pipeline, device, settings.precision, settings.attention, settings.compile
        )
        self.batch_size = settings.batch_size or usual_batch_size(device, settings.size)
        self.takes_all_cores = device.type == "cpu"
        self.hardware = f"{device}, {self.engine.precision}"
        self._model_ids = np.full(256, IGNORE, np.uint8)
        self._model_ids[: len(plan.match.painted_as)] = plan.match.painted_as

    def noise(self, seed: int) -> torch.Generator:
        """On the CPU, so that a sample's noise is the same on every device."""
        return torch.Generator().manual_seed(seed)

    def paint(
        self, canvases: Sequence[Canvas], generators: Sequence[Any], **changes: Any
    ) -> list[Image]:
        images, masks, holes, sketched = (
            np.stack(one) for one in list(zip(*canvases, strict=True))[:4]
        )
        ids, sampling = self._model_ids.take(masks), self.sampling | changes
        if canvases[0].is_blank:
            return list(self.engine.paint(None, ids, None, list(generators), **sampling))
        sampling |= {
            "guidance_ratio": [one.guidance_ratio for one in canvases],
            "sketched": sketched,
        }
        return list(self.engine.paint(images, ids, holes & ~sketched, list(generators), **sampling))

    def seconds_a_batch(self, canvases: Sequence[Canvas]) -> float | None:
        """Many steps are timed by a few. The first call warms up."""
        if (usual := self.sampling["steps"]) <= FEW_STEPS:
            return None
        blank, elapsed = [one._replace(is_blank=True) for one in canvases], []
        for steps in (1, 1, 3):
            start = time.perf_counter()
            self.paint(blank, [self.noise(0)] * len(blank), steps=steps)
            elapsed.append(time.perf_counter() - start)
        return elapsed[1] + max(elapsed[2] - elapsed[1], elapsed[2] / 4) / 2 * (usual - 1)
