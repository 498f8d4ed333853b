"""`changen distill`: from a model to a version of it that paints in a few steps."""

from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from changen.common.errors import require
from changen.common.randomness import stream
from changen.common.regions import random_patches
from changen.common.tiles import BUILDING_CLASSES, Image, Mask, Region
from changen.detectors.encoders.encoder import Encoder
from changen.events.simulator import EventSimulator
from changen.generator.catalog import ModelEntry
from changen.imagery.drawn_masks import DrawnMasks
from changen.imagery.open_source import LAYOUTS
from changen.training.distillation.settings import DistillSettings
from changen.training.distillation.task import DistillTask
from changen.training.generator.add_on import begin_add_on, find_teacher, fitting_crops
from changen.training.loop import Loop
from changen.training.processes import start_accelerator

PATCHED_SHARE, USUAL_RATIO_SHARE = 0.25, 0.5


class Layouts(Dataset[tuple[Image, Mask]]):
    """Drawn masks, with blank images that the teacher paints over."""

    def __init__(self, size: int, seed: int) -> None:
        self.masks = DrawnMasks(size, seed)

    def __getitem__(self, index: int) -> tuple[Image, Mask]:
        mask = self.masks.tile(index).mask
        return np.zeros((*mask.shape, 3), np.uint8), mask


class Events(Dataset[tuple[Image, Mask, Mask, Region, np.float32]]):
    """An image, both dates' masks, what is to be painted anew, and a guidance ratio."""

    def __init__(self, crops: Dataset[Any], model: ModelEntry, seed: int) -> None:
        self.crops, self.seed, self.defaults = crops, seed, model.defaults
        self.simulate = None if model.segmenter else EventSimulator(model.classes)

    def __getitem__(self, index: int) -> tuple[Image, Mask, Mask, Region, np.float32]:
        (image, mask), generator = self.crops[index], stream(self.seed, "distilled", index)
        after = self.simulate(mask, generator).mask if self.simulate else mask
        change = after != mask
        if not change.any() or generator.random() < PATCHED_SHARE:
            change |= random_patches(mask.shape, generator, least=0.5)
        ratio = generator.uniform(0, 1.2)  # so that a ratio of 1 has its share
        if generator.random() < USUAL_RATIO_SHARE:
            spread = self.defaults.get("guidance_spread", 0)
            ratio = self.defaults["guidance_ratio"] + generator.uniform(-spread, spread)
        return image, mask, after, change, np.float32(np.clip(ratio, 0, 1))


def prepare_training(settings: DistillSettings) -> Loop:
    accelerator, teacher = start_accelerator(settings, settings.out), find_teacher(settings)
    require(
        not teacher.distillation, f"{settings.model} is a few-step model already. Name its teacher."
    )
    require(
        settings.student_steps <= teacher.defaults["steps"],
        f"{settings.model} takes {teacher.defaults['steps']} steps. Lower --student-steps.",
    )
    crops, record = None, {"source_fingerprint": LAYOUTS}
    tiles: Dataset[Any] = Layouts(settings.size, settings.seed)
    if settings.source.lower() == LAYOUTS:
        require(not settings.adversarial_weight, "--adversarial-weight needs a --source of images.")
        require(
            len(teacher.classes) == len(BUILDING_CLASSES) and not teacher.segmenter,
            f"Drawn layouts hold one kind of object, which {settings.model} does not paint. Add "
            "--source, with imagery like that which it was trained on.",
        )
    else:
        crops = fitting_crops(settings, accelerator)
        settings, tiles, record = crops.settings, crops.examples, crops.record
    examples = Events(tiles, teacher, settings.seed)
    examples[0]  # a source that cannot be read leaves no folder behind
    if settings.adversarial_weight:  # nor does a mistyped backbone
        Encoder(settings.backbone, settings.backbone_weights)
    pipeline = begin_add_on(settings, record, accelerator)
    torch.manual_seed(settings.seed)
    task = DistillTask(pipeline, examples, settings, drawn=crops is None)
    if crops:
        crops.examples.tiles.close()
    return Loop(task, settings, accelerator, settings.out)
