"""`changen distill`: from a model to a version of it that paints in a few steps."""

from typing import Any

import torch
from torch.utils.data import Dataset

from changen.common.errors import require
from changen.common.tiles import BUILDING_CLASSES
from changen.detectors.encoders.encoder import Encoder
from changen.imagery.open_source import LAYOUTS
from changen.training.distillation.examples import Events, Layouts
from changen.training.distillation.settings import DistillSettings
from changen.training.distillation.task import DistillTask
from changen.training.generator.add_on import begin_add_on, find_teacher, fitting_crops
from changen.training.loop import Loop
from changen.training.processes import start_accelerator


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
