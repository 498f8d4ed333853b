"""`changen train`: from a source to a model folder."""

import logging
from typing import Any

from changen.common.errors import require
from changen.common.files.storage import await_files, default_cache_folder, read_json, sha256_of
from changen.common.progress import counted
from changen.common.tiles import CONTOUR_CLASSES
from changen.generator.catalog import INDEX_NAME, PARTS, find_model
from changen.generator.folder import load_model, save_model
from changen.imagery.shared_listing import open_shared_source
from changen.imagery.tiling import TileReader
from changen.segmenters.open_segmenter import open_segments, record_for_model
from changen.training.checkpoint import CHECKPOINT_NAME
from changen.training.generator.crops import Crops, GroupedCrops, usual_crops_per_scene
from changen.training.generator.latent_cache import LatentCache
from changen.training.generator.new_model import new_model
from changen.training.generator.settings import TrainSettings
from changen.training.generator.task import GeneratorTask
from changen.training.loop import Loop
from changen.training.processes import start_accelerator
from changen.training.run_record import RECORD_NAME, check_folder, record_run

log = logging.getLogger(__name__)

CROP_SETTINGS = (
    "size",
    "seed",
    "rescale",
    "redraw_plain",
    "zoom_out",
    "bands",
    "gsd",
    "class_field",
)


def prepare_training(settings: TrainSettings) -> Loop:
    """Nothing is written until the source, the settings and the folder have passed their checks."""
    accelerator, out = start_accelerator(settings, settings.out), settings.out
    begun = read_json(out / RECORD_NAME) if (out / RECORD_NAME).is_file() else {}
    asks = not begun or begun.get("asks_for_bands", False)
    source, segments = (
        open_shared_source(
            settings.resuming(begun.get("contours")), accelerator.num_processes, asks
        ),
        None,
    )
    if source.legend is None:
        # A run that has begun holds its own copy of the model that it started from.
        start = out if (out / INDEX_NAME).is_file() else settings.init
        inherited = find_model(start).segmenter if start else None
        segments = open_segments(
            settings, inherited, str(accelerator.device), begun.get("contours")
        )
    classes = source.legend.names if source.legend else CONTOUR_CLASSES
    tiles = TileReader(
        source, settings.size, settings.seed, settings.rescale, segments, settings.cache_mb * 2**20
    )
    if settings.crops_per_scene is None:
        each = begun.get("crops_per_scene", 1) if begun else usual_crops_per_scene(source)
        settings = settings.replace(crops_per_scene=each)
    examples = _crops(tiles, settings)
    data: dict[str, Any] = {
        "source_fingerprint": source.fingerprint(),
        "class_names": classes,
        "asks_for_bands": asks,
        "contours": segments.segmenter.record if segments else None,
    }
    step = check_folder(out, settings, data)
    started = (out / INDEX_NAME).exists()
    require(
        bool(step) or not started or not find_model(out).index.get("training_steps"),
        f"{out} holds a trained model but no {CHECKPOINT_NAME}, so it cannot resume. "
        f"Go on from it with --init {out} and another --out.",
    )
    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        segmenter = record_for_model(segments.segmenter) if segments else None
        examples[0]  # a source that cannot be read leaves no folder behind
        model = None if started else new_model(settings, examples, classes, segmenter)
        record_run(out, settings, data)
        if model:
            save_model(model.replace(planned_steps=settings.steps), out)
        log.info(
            "Training on %s (%s), %s.",
            counted(len(source.scenes), "scene"),
            source.legend.describe()
            if source.legend
            else f"contours by {data['contours']['name']}",
            f"resuming after step {step:,}" if step else "from the start",
        )
    accelerator.wait_for_everyone()

    # Every process takes the fitted codec from the folder, so all have the very same one.
    await_files([out / INDEX_NAME, *(out / part for part in PARTS)])
    pipeline = load_model(out).to(accelerator.device)
    pipeline.transformer.use_attention(settings.attention)
    if settings.gradient_checkpointing:
        pipeline.transformer.enable_gradient_checkpointing()
    task = GeneratorTask(pipeline, examples, settings)
    tiles.close()
    if settings.cached_crops:
        identity = {key: value for key, value in data.items() if key != "asks_for_bands"}
        # Settings that are left out do not name the cache, so it outlives releases that add one.
        identity |= settings.model_dump(include=set(CROP_SETTINGS), exclude_none=True)
        if settings.crops_per_scene != 1:
            identity["groups"] = settings.crops_per_scene, settings.batch_size
        identity["legend"] = source.legend and source.legend.describe()
        identity["codec"] = [sha256_of(path) for path in sorted(out.glob("vae/*.*"))]
        root = settings.cache_dir or default_cache_folder()
        task.examples = cache = LatentCache(root, identity, settings.cached_crops, settings.seed)
        cache.fill(examples, task.codec, accelerator, settings.workers_on(accelerator.device.type))
    return Loop(task, settings, accelerator, out)


def _crops(tiles: TileReader, settings: TrainSettings) -> Crops:
    zoom_out = 1 if tiles.outliner else settings.zoom_out  # contours are traced at one scale
    if (each := settings.crops_per_scene or 1) == 1:
        return Crops(tiles, settings.redraw_plain, zoom_out)
    return GroupedCrops(tiles, settings.redraw_plain, zoom_out, each, settings.batch_size)
