"""`changen train`: from a source to a model folder."""

import logging

import torch

from changen.common.errors import ChangenError, require
from changen.common.files.storage import await_files, default_cache_folder, sha256_of
from changen.common.processes.threads import BUILDING
from changen.common.progress import counted
from changen.common.settings import FIRST_BANDS
from changen.generator.catalog import INDEX_NAME, PARTS, find_model
from changen.generator.folder import load_model, save_model
from changen.generator.sampling.objectives import FLOW_SCHEDULER
from changen.imagery.tiling import TileReader
from changen.segmenters.open_segmenter import record_for_model
from changen.training.generator.crops import Crops, SourceCrops, open_crops
from changen.training.generator.holes import HoledCrops
from changen.training.generator.latent_cache import LatentCache
from changen.training.generator.new_model import new_model
from changen.training.generator.settings import MASK_REUSE, TrainSettings
from changen.training.generator.task import GeneratorTask
from changen.training.generator.trial import DISTANCES_NAME, Trial
from changen.training.loop import PREVIEW_COUNT, PREVIEWS_NAME, Loop
from changen.training.processes import start_accelerator
from changen.training.resuming import CHECKPOINT_NAME, check_folder, record_run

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
    "tile_pool",
)
MOST_TRIED = 32
UNNAMED = ("source_contents", "credits")  # they do not name a cache of latents


def prepare_training(settings: TrainSettings) -> Loop:
    """Nothing is written until the source, the settings and the folder have passed their checks."""
    accelerator, out = start_accelerator(settings, settings.out), settings.out
    crops = open_crops(settings, accelerator, settings.init)
    settings, examples, data = crops.settings, crops.examples, crops.record
    step = check_folder(out, settings, data)
    started = (out / INDEX_NAME).exists()
    require(
        bool(step) or not started or not find_model(out).index["training_steps"],
        f"{out} holds a trained model but no {CHECKPOINT_NAME}, so it cannot resume. "
        f"Go on from it with --init {out} and another --out.",
    )
    likeness = _open_likeness(settings, accelerator.device)
    trial = None
    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        segmenter = record_for_model(crops.segments.segmenter) if crops.segments else None
        examples[0]  # a source that cannot be read leaves no folder behind
        trial, tried_on = _open_trial(crops)
        with BUILDING:
            model = (
                None if started else new_model(settings, examples, data["class_names"], segmenter)
            )
        record_run(out, settings, data)
        if model:
            save_model(model.replace(planned_steps=settings.steps), out)
        start = f"resuming after step {step:,}" if step else "from the start"
        log.info("Training on %s, %s.", crops.describe(), start)
        log.info(
            "Every %s, edits of %s are painted into %s, and their distance from real ground goes "
            "into %s. The model is done when that no longer falls.",
            counted(settings.preview_every, "step"),
            tried_on,
            out / PREVIEWS_NAME,
            out / DISTANCES_NAME,
        )
    accelerator.wait_for_everyone()

    # Every process takes the fitted codec from the folder, so all have the very same one.
    await_files([out / INDEX_NAME, *(out / part for part in PARTS)])
    pipeline = load_model(out).to(accelerator.device)
    pipeline.transformer.use_attention(settings.attention)
    pipeline.transformer.reuses_mask_work = MASK_REUSE[settings.mask_reuse]
    if settings.gradient_checkpointing:
        pipeline.transformer.enable_gradient_checkpointing()
    task = GeneratorTask(pipeline, examples, settings, likeness, trial)
    pipeline.vae.requires_grad_(False)
    examples.close()
    if settings.cached_crops:
        identity = {key: value for key, value in data.items() if key not in UNNAMED}
        # Settings that are left out do not name the cache, so it outlives releases that add one.
        identity |= settings.model_dump(include=set(CROP_SETTINGS), exclude_none=True)
        if settings.bands == FIRST_BANDS:  # it reads the same pixels as the default does
            del identity["bands"]
        if settings.crops_per_scene != 1:
            identity["groups"] = settings.crops_per_scene, settings.batch_size
        if settings.hold_out:
            identity["hold_out"] = settings.hold_out
        legend = examples.tiles.source.legend
        identity["legend"] = legend and legend.describe()
        identity["codec"] = [sha256_of(path) for path in sorted(out.glob("vae/*.*"))]
        root = settings.cache_dir or default_cache_folder()
        task.examples = cache = LatentCache(root, identity, settings.cached_crops, settings.seed)
        cache.claim_for(data["source_contents"])
        cache.fill(examples, task.codec, accelerator, settings.workers_on(accelerator.device.type))
    if pipeline.transformer.fills_holes:
        relit, softened = not settings.cached_crops, likeness is not None
        task.examples = HoledCrops(task.examples, settings.seed, relit, softened)
    loop = Loop(task, settings, accelerator, out)
    if settings.compile:  # only now, or the average's copy would run these very blocks
        for block in pipeline.transformer.blocks:
            block.compile_fixed_part()
    return loop


def _open_trial(crops: SourceCrops[TrainSettings]) -> tuple[Trial, str]:
    """It also tells what the crops are of. Their count keeps its cost in step with training's."""
    settings, tiles = crops.settings, crops.examples.tiles
    count = min(max(PREVIEW_COUNT, 2 * settings.batch_size), MOST_TRIED)

    def trial_of(examples: Crops) -> Trial:
        tried = [examples[index] for index in range(count)]
        return Trial(tried, tuple(crops.record["class_names"]), crops.segments is not None)

    if held_out := crops.held_out:
        reader = TileReader(held_out, settings.size, 0, settings.rescale, crops.segments)
        try:
            return trial_of(Crops(reader, 1)), counted(len(held_out.scenes), "held-out scene")
        except ChangenError as error:
            log.warning("The held-out scenes cannot be used. %s", error)
    # A pool's own crops need no further block to be segmented.
    own = crops.examples if settings.tile_pool else Crops(tiles, 1)
    return trial_of(own), "scenes that it learns from, as none is held out,"


def _open_likeness(settings: TrainSettings, device: torch.device) -> torch.nn.Module | None:
    if not settings.perceptual_weight:
        return None
    from changen.training.generator.likeness import Likeness  # timm takes long to import

    is_flow = settings.objective == "flow"
    if settings.init:
        is_flow = FLOW_SCHEDULER in find_model(settings.init).index["scheduler"]
    require(is_flow, "--perceptual-weight goes with the flow objective.")
    with BUILDING:
        return Likeness(settings.backbone, settings.backbone_weights, device)
