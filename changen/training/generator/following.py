"""The start of a run that adds to a trained model: a codec for it, or a student of it."""

import logging
from pathlib import Path
from typing import Any, TypeVar

from accelerate import Accelerator

from changen.common.errors import require
from changen.common.files.storage import await_files
from changen.generator.catalog import INDEX_NAME, PARTS, ModelEntry, find_model
from changen.generator.folder import load_model, save_model
from changen.generator.pipeline import ChangenPipeline
from changen.training.generator.settings import FollowerSettings
from changen.training.generator.source_crops import SourceCrops, open_crops
from changen.training.run_record import RECORD_NAME, check_folder, record_run

log = logging.getLogger(__name__)

TEACHER_FOLDER = "teacher"
Chosen = TypeVar("Chosen", bound=FollowerSettings)


def find_teacher(settings: FollowerSettings) -> ModelEntry:
    """A run that has begun holds its own copy, so it resumes even if the model is retrained."""
    own: Path = settings.out / TEACHER_FOLDER
    begun = (settings.out / RECORD_NAME).is_file() and (own / INDEX_NAME).is_file()
    return find_model(own if begun else settings.model)


def fitting_crops(settings: Chosen, accelerator: Accelerator) -> SourceCrops[Chosen]:
    teacher = find_teacher(settings)
    crops = open_crops(settings, accelerator, teacher.folder)
    names, legend = crops.record["class_names"], crops.examples.tiles.source.legend
    unnamed = legend is not None and legend.guessed_from and len(names) <= len(teacher.classes)
    require(
        bool(teacher.segmenter) == (legend is None)
        and bool(unnamed or tuple(names) == teacher.classes),
        f"The model {settings.model} knows {', '.join(teacher.classes)}, but the source is "
        f"{crops.describe()}. Give a source like the one that it was trained on.",
    )
    return crops


def begin_following(
    settings: FollowerSettings, record: dict[str, Any], accelerator: Accelerator
) -> ChangenPipeline:
    """Claims the output folder, and returns the frozen teacher."""
    out, teacher = settings.out, find_teacher(settings)
    step = check_folder(out, settings, record)
    own = out / TEACHER_FOLDER
    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        model = None if teacher.folder == own else load_model(teacher.folder)
        record_run(out, settings, record)
        if model:
            save_model(model, own)
        start = f"resuming after step {step:,}" if step else "from the start"
        log.info("Learning from %s, %s.", settings.model, start)
    accelerator.wait_for_everyone()
    await_files([own / INDEX_NAME, *(own / part for part in PARTS)])
    pipeline = load_model(own).to(accelerator.device)
    pipeline.transformer.requires_grad_(False)
    return pipeline
