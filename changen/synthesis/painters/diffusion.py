"""Painting by RS-DiT."""

import time
from typing import Any

import numpy as np
import torch

from changen.common.devices import pick_device
from changen.common.tiles import IGNORE
from changen.generator.engine import Engine, usual_batch_size
from changen.generator.folder import load_model
from changen.synthesis.painters.painter import Batch, Painter
from changen.synthesis.plan import Plan

GPU_READERS = 4


class DiffusionPainter(Painter):
    def __init__(self, plan: Plan) -> None:
        settings = plan.settings
        assert plan.match is not None
        self.sampling = {name: plan.settled[name] for name in ("steps", "condition_scale", "fast")}
        self._has_fixed_steps = bool(plan.match.model.distillation)
        device = pick_device(settings.own_device)
        pipeline = load_model(plan.match.model.folder)
        if self._has_fixed_steps and pipeline.fast_transformer is not None:
            pipeline = pipeline.few_step()
        self.engine = Engine(
            pipeline, device, settings.precision, settings.attention, settings.compile
        )
        self.batch_size = settings.batch_size or usual_batch_size(device, settings.size)
        self.usual_readers = 1 if device.type == "cpu" else GPU_READERS
        self.hardware = f"{device}, {self.engine.precision}"
        self._model_ids = np.full(256, IGNORE, np.uint8)
        self._model_ids[: len(plan.match.painted_as)] = plan.match.painted_as

    def noise(self, seed: int) -> torch.Generator:
        """On the CPU, so that a sample's noise is the same on every device."""
        return torch.Generator().manual_seed(seed)

    def paint(
        self,
        guides: Batch | None,
        masks: Batch,
        holes: Batch | None,
        noise: list[Any],
        ratios: list[float] | None,
    ) -> Batch:
        ids = self._model_ids[masks]
        return self.engine.paint(guides, ids, holes, noise, guidance_ratio=ratios, **self.sampling)

    def seconds_an_image(self, masks: Batch, guides: Batch | None) -> tuple[float, Batch]:
        """From a few steps. The first call warms up."""
        usual, ids, elapsed = self.sampling["steps"], self._model_ids[masks], []
        for steps in (usual, usual) if self._has_fixed_steps else (1, 1, 3):
            start = time.perf_counter()
            painted = self.engine.paint(None, ids, None, None, **self.sampling | {"steps": steps})
            elapsed.append(time.perf_counter() - start)
        a_step = 0.0 if self._has_fixed_steps else max(elapsed[2] - elapsed[1], elapsed[2] / 4) / 2
        return (elapsed[1] + a_step * (usual - 1)) / len(masks), painted
