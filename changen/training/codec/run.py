"""`changen train-codec`: from a model and a source to that model with a small codec."""

import torch

from changen.common.errors import require
from changen.detectors.encoders.encoder import Encoder
from changen.training.codec.settings import CodecSettings
from changen.training.codec.task import CodecTask
from changen.training.generator.add_on import begin_add_on, find_teacher, fitting_crops
from changen.training.loop import Loop
from changen.training.processes import start_accelerator


def prepare_training(settings: CodecSettings) -> Loop:
    accelerator = start_accelerator(settings, settings.out)
    require(
        not (settings.repainted and find_teacher(settings).distillation),
        f"{settings.model} is a few-step model, which cannot repaint. Train the codec before "
        "'changen distill', or add --repainted 0.",
    )
    crops = fitting_crops(settings, accelerator)
    # Neither an unreadable source nor a mistyped backbone leaves a folder behind.
    crops.examples[0], Encoder(settings.backbone, settings.backbone_weights)
    teacher = begin_add_on(crops.settings, crops.record, accelerator)
    torch.manual_seed(settings.seed)
    task = CodecTask(teacher, crops.examples, crops.settings)
    crops.examples.tiles.close()
    return Loop(task, crops.settings, accelerator, settings.out)
