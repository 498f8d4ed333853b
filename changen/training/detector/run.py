"""`changen train-detector`: from pairs to a detector folder."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import torch

from changen.common.class_names import is_graded
from changen.common.errors import require, require_choice
from changen.common.files.storage import sha256_of
from changen.common.progress import counted
from changen.common.retired import RETIRED, refuse_retired
from changen.common.tiles import IGNORE
from changen.detectors.networks.changestar import form_for
from changen.detectors.networks.network import ChangeNetwork
from changen.detectors.networks.trained import (
    ARCHITECTURES,
    CONFIG_NAME,
    WEIGHTS_NAME,
    DetectorConfig,
    find_detector,
    load_network,
    read_config,
    rebuild,
)
from changen.events.roles import kind_of_change
from changen.imagery.source import Metres
from changen.training.detector.crops import PairCrops
from changen.training.detector.pair_sources import (
    USUAL_SIZE,
    Pairs,
    RealPairs,
    ShardPairs,
    open_training_pairs,
)
from changen.training.detector.recipes import ON_TWO_DAYS, RECIPES
from changen.training.detector.reviews import ReviewPairs, reviews_in
from changen.training.detector.settings import DetectorSettings
from changen.training.detector.task import DetectorTask
from changen.training.loop import Loop
from changen.training.processes import start_accelerator
from changen.training.resuming import (
    CHECKPOINT_NAME,
    INIT_WEIGHTS,
    check_folder,
    read_record,
    record_run,
)

log = logging.getLogger(__name__)

SMALLEST_SIZE = 64  # batch normalisation needs several values at stride 32
SURVEYED_CROPS = 64
USUAL_VIEWS = 2
RECIPE_SETTINGS = set[str]().union(
    *(one.settings for one in RECIPES.values()), *ON_TWO_DAYS.values()
)


def prepare_training(settings: DetectorSettings) -> Loop:
    """Nothing is written until the data, the settings and the folder have passed their checks."""
    accelerator, out = start_accelerator(settings, settings.out), settings.out
    cv2.setNumThreads(0)  # on small crops its threads only get in the way of PyTorch's
    # The classes choose the recipe. What it says of reading the pairs does not depend on them.
    pairs = open_training_pairs(settle(settings, ()))
    has_days = isinstance(pairs, ShardPairs) and pairs.has_days
    settings = settle(settings, pairs.classes, isinstance(pairs, RealPairs), has_days)
    # A crop of a whole sample could not shift or widen.
    room = pairs.size * 3 // 4 if isinstance(pairs, ShardPairs) else pairs.size
    size = settings.size or max(SMALLEST_SIZE, min(room, USUAL_SIZE))
    examples = PairCrops(pairs, size, settings)
    data = {"data_fingerprint": pairs.fingerprint, "data_contents": pairs.content_fingerprint}
    data |= init_note(settings.init, out)
    step = check_folder(out, settings, data)
    require(
        bool(step) or not (out / CONFIG_NAME).exists(),
        f"{out} holds a trained detector but no {CHECKPOINT_NAME}, so it cannot resume. "
        f"Go on from it with --init {out} and another --out.",
    )
    change = np.stack([examples[index][1][0] for index in range(SURVEYED_CROPS)])
    share = int((change == 1).sum()) / max(1, int((change != IGNORE).sum()))
    if resumes := bool(step) and (out / CONFIG_NAME).exists():
        config = read_config(out)
        network = rebuild(config, out)  # the loop loads the checkpoint into it
    else:
        config, network = _new_detector(settings, pairs, size)
    if settings.pixel_size or not resumes:
        stated = (settings.pixel_size, settings.pixel_size) if settings.pixel_size else None
        config = replace(config, gsd=pairs.pixel_sizes(stated) or config.gsd)
    task = DetectorTask(config, network, examples, settings)
    pairs.close()
    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        record_run(out, settings, data)
        log.info("Using the recipe '%s'.", settings.recipe)
        log.info(
            "Training on %s (%s), %s. Changed share: %.1f%%, in %d crops.",
            counted(pairs.count, "pair"),
            pairs.kind,
            f"resuming after step {step:,}" if step else "from the start",
            100 * share,
            SURVEYED_CROPS,
        )
        log.info("%s", _scale_note(config.gsd))
        if settings.backbone_pace == 0 and settings.backbone_weights == "random":
            log.warning("The backbone is random and frozen. Set backbone_pace: none to train it.")
        if not share:
            log.warning("Check the labels: without change, the detector learns to find none.")
    return Loop(task, settings, accelerator, out)


def _scale_note(gsd: Metres | None) -> str:
    if gsd is None:
        return (
            "The size of the pixels is unknown, so the detector will take all images as they are. "
            "--pixel-size states it."
        )
    sizes = f"{gsd[0]:g}" if gsd[0] == gsd[1] else f"{gsd[0]:g} to {gsd[1]:g}"
    return (
        f"The detector will resize images to {sizes} m a pixel. For data without georeferencing, "
        "--pixel-size sets that."
    )


def _new_detector(
    settings: DetectorSettings, pairs: Pairs, size: int
) -> tuple[DetectorConfig, ChangeNetwork]:
    torch.manual_seed(settings.seed)
    recipe = RECIPES[str(settings.recipe)]
    tile = min(max(2 * size, recipe.least_tile), 1024)
    overlap = recipe.overlap or tile // 4
    if settings.init is None:
        config = DetectorConfig(
            arch=form_for(settings.arch, pairs.classes),
            backbone=settings.backbone,
            width=settings.width or recipe.width or ARCHITECTURES[settings.arch].usual_width,
            classes=_classes(settings.arch, pairs),
            tile=tile,
            overlap=overlap,
            views=USUAL_VIEWS,
            sure_pixels=recipe.sure_pixels,
        )
        network = config.build(settings.backbone_weights)
        backbone = network.backbone
        return replace(config, backbone=backbone.name, backbone_scale=backbone.scale()), network
    folder = find_detector(settings.init)
    start, trained = load_network(folder)
    log.info("The architecture (%s), backbone and width are those of %s.", start.arch, folder)
    if isinstance(pairs, ReviewPairs):
        return replace(start, fetches_backbone=False), trained
    config = replace(start, classes=_classes(start.arch, pairs), tile=tile, overlap=overlap)
    config = replace(config, fetches_backbone=False)  # it is saved whole
    config = replace(config, arch=form_for(start.arch, config.classes))
    weights = trained.state_dict()
    if config.classes != start.classes:
        config = replace(config, sure_pixels=0, cover_width=None)
        weights = {key: value for key, value in weights.items() if "class_head." not in key}
        if config.members == 1:  # which is then a network of its own
            weights = {key.removeprefix("members.0."): value for key, value in weights.items()}
    network = rebuild(config, folder)
    network.load_state_dict(weights, strict=False)
    return config, network


def _classes(arch: str, pairs: Pairs) -> tuple[str, ...]:
    """SAM-CD has no class head, and SA-CDNet drops its own when it is fine-tuned."""
    without = arch == "sam-cd" or (arch == "sa-cdnet" and isinstance(pairs, RealPairs))
    return () if without else pairs.classes


def settle(
    settings: DetectorSettings,
    classes: Sequence[str],
    is_real: bool = False,
    has_days: bool = False,
) -> DetectorSettings:
    """The recipe for the data's `classes`, then `--init`, config and flags; or stored values."""
    record = read_record(settings.out)
    if "arch" in record and settings.recipe in (None, record["recipe"]):
        name = record["recipe"]
        require_choice("recipe", name, RECIPES)
        stored = settings.recorded_defaults() | record
        own = {key: stored[key] for key in RECIPE_SETTINGS & stored.keys()}
    else:
        suited = "real-pairs" if is_real and not is_graded(classes) else kind_of_change(classes)
        name = settings.recipe or ("review" if reviews_in(settings.data) else suited)
        own = dict(ON_TWO_DAYS.get(name, {}) if has_days else {})
        if settings.init is not None:
            own["backbone"] = read_config(find_detector(settings.init)).backbone
    given = settings.given()
    defaults = RECIPES[name].settings | own
    return settings.replace(recipe=name, **{k: v for k, v in defaults.items() if k not in given})


def init_note(name: str | None, out: Path) -> dict[str, str]:
    """For the run's record. A run goes on only from the weights that it was begun with."""
    record = read_record(out)
    begun_with = record.get(INIT_WEIGHTS)
    has_own_weights = (out / CHECKPOINT_NAME).is_file() and (out / CONFIG_NAME).is_file()
    if name is None or (has_own_weights and name == record.get("init")):
        return {INIT_WEIGHTS: begun_with} if begun_with else {}
    if begun_with is None and record.get("init") == "buildings":
        begun_with = RETIRED["--detector"][0].digest  # the first release noted none
    folder = find_detector(name)
    read_config(folder)
    given = sha256_of(folder / WEIGHTS_NAME)
    refuse_retired(out, begun_with, given, "--init")
    require(
        given.startswith(begun_with or ""),
        f"{out} was begun from other weights than those of {name}. Choose another --out.",
    )
    # The same weights may lie elsewhere by now.
    return {INIT_WEIGHTS: given} | ({"init": record["init"]} if begun_with else {})
