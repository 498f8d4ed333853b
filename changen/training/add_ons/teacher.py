"""The start of a run that adds to a trained model: a codec for it, or a few-step version."""

import logging
from pathlib import Path
from typing import Any, TypeVar

from accelerate import Accelerator

from changen.common.errors import require
from changen.common.files.storage import await_files
from changen.generator.catalog import INDEX_NAME, PARTS, ModelEntry, find_model
from changen.generator.folder import load_model, save_model
from changen.generator.pipeline import ChangenPipeline
from changen.training.generator.crops import SourceCrops, open_crops
from changen.training.generator.settings import MASK_REUSE, AddOnSettings
from changen.training.resuming import RECORD_NAME, check_folder, read_record, record_run

log = logging.getLogger(__name__)

TEACHER_FOLDER = "teacher"
Chosen = TypeVar("Chosen", bound=AddOnSettings)


def find_teacher(settings: AddOnSettings) -> ModelEntry:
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


def begin_add_on(
    settings: AddOnSettings, record: dict[str, Any], accelerator: Accelerator
) -> ChangenPipeline:
    """Claims the output folder, and returns the frozen teacher."""
    out, teacher = settings.out, find_teacher(settings)
    own = out / TEACHER_FOLDER
    record = record | {"teacher": _teacher_record(settings, teacher)}
    step = check_folder(out, settings, record)
    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        model = None if teacher.folder == own else load_model(teacher.folder)
        record_run(out, settings, record)
        if model:
            save_model(model, own)
        start = f"resuming after step {step:,}" if step else "from the start"
        copy = f"the copy in {own} of the model that the run began with"
        log.info("Learning from %s, %s.", settings.model if model else copy, start)
    accelerator.wait_for_everyone()
    await_files([own / INDEX_NAME, *(own / part for part in PARTS)])
    pipeline = load_model(own).to(accelerator.device)
    pipeline.transformer.requires_grad_(False)
    pipeline.transformer.reuses_mask_work = MASK_REUSE[settings.mask_reuse]
    return pipeline


def _teacher_record(settings: AddOnSettings, teacher: ModelEntry) -> dict[str, str] | None:
    """A resumed run takes its first --model, or the same weights elsewhere, and no other."""
    if teacher.folder != settings.out / TEACHER_FOLDER:
        return {"name": settings.model, "fingerprint": teacher.fingerprint()}
    first = read_record(settings.out).get("teacher")
    if first is None:
        log.warning("This run does not know its first --model, so %s is not read.", settings.model)
    elif first["name"] != settings.model:
        require(
            find_model(settings.model).fingerprint()
            in (first["fingerprint"], teacher.fingerprint()),
            f"{settings.out} was begun with --model {first['name']}, and {settings.model} is "
            "another model. Repeat the first to resume, or choose another --out.",
        )
    return first
