"""`changen train-detector`: from pairs to a detector folder."""

import logging
from dataclasses import replace
from typing import Any

import cv2
import numpy as np
import torch

from changen.common.errors import require
from changen.common.files.storage import read_json
from changen.common.progress import counted
from changen.common.tiles import IGNORE
from changen.detectors.encoders.backbone import is_joined
from changen.detectors.encoders.encoder import PRETRAINED
from changen.detectors.networks.network import ChangeNetwork
from changen.detectors.networks.trained import (
    ARCHITECTURES,
    CARD_NAME,
    Card,
    find_detector,
    load_network,
    read_card,
    rebuild,
)
from changen.training.checkpoint import CHECKPOINT_NAME
from changen.training.detector.crops import PairCrops
from changen.training.detector.pair_sources import (
    USUAL_SIZE,
    Pairs,
    RealPairs,
    ShardPairs,
    open_training_pairs,
)
from changen.training.detector.settings import JOINED_RECIPE, DetectorSettings
from changen.training.detector.task import DetectorTask
from changen.training.loop import Loop
from changen.training.processes import start_accelerator
from changen.training.run_record import RECORD_NAME, check_folder, record_run
from changen.training.settings import TWO_ENCODERS

log = logging.getLogger(__name__)

SMALLEST_SIZE = 64  # batch normalisation needs several values at stride 32
SMALLEST_TILE = 256  # smaller windows spend most of their time on overlap
# Three such windows span 1,024 px. Attention needs little margin, and costs more in larger ones.
JOINED_TILE, JOINED_OVERLAP, JOINED_WIDTH = 352, 16, 48
SURVEYED_CROPS = 64
USUAL_SHADE = 0.5
USUAL_FOCUS = 0.75
USUAL_VIEWS = 2
SURE_PIXELS = 25  # chosen for buildings, and so given to detectors of one kind of object alone


def prepare_training(settings: DetectorSettings) -> Loop:
    """Nothing is written until the data, the settings and the folder have passed their checks."""
    accelerator, out = start_accelerator(settings, settings.out), settings.out
    cv2.setNumThreads(0)  # on small crops its threads only get in the way of PyTorch's
    settings = _with_defaults(settings)
    pairs = open_training_pairs(settings)
    # A crop of a whole sample could not shift or widen.
    room = pairs.size * 3 // 4 if isinstance(pairs, ShardPairs) else pairs.size
    size = settings.size or max(SMALLEST_SIZE, min(room, USUAL_SIZE))
    examples = PairCrops(pairs, size, settings)
    data = {"data_fingerprint": pairs.fingerprint}
    step = check_folder(out, settings, data)
    require(
        bool(step) or not (out / CARD_NAME).exists(),
        f"{out} holds a trained detector but no {CHECKPOINT_NAME}, so it cannot resume. "
        f"Go on from it with --init {out} and another --out.",
    )
    change = np.stack([examples[index][1][0] for index in range(SURVEYED_CROPS)])
    share = int((change == 1).sum()) / max(1, int((change != IGNORE).sum()))
    if step and (out / CARD_NAME).exists():
        card = read_card(out)
        network = rebuild(card, out)  # the loop loads the checkpoint into it
    else:
        card, network = _new_detector(settings, pairs, size)
    task = DetectorTask(card, network, examples, settings)
    pairs.close()
    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        record_run(out, settings, data)
        log.info(
            "Training on %s (%s), %s. Changed share: %.1f%%, in %d crops.",
            counted(pairs.count, "pair"),
            pairs.kind,
            f"resuming after step {step:,}" if step else "from the start",
            100 * share,
            SURVEYED_CROPS,
        )
        if settings.backbone_pace == 0 and settings.backbone_weights == "random":
            log.warning("The backbone is random and frozen. Set backbone_pace: none to train it.")
        if not share:
            log.warning("Check the labels: without change, the detector learns to find none.")
    return Loop(task, settings, accelerator, out)


def _with_defaults(settings: DetectorSettings) -> DetectorSettings:
    """Unless these are given, a run resumes as it began. A key that its record lacks was 0."""
    path, given = settings.out / RECORD_NAME, settings.model_fields_set
    record = read_json(path) if path.is_file() else {}
    usual: dict[str, Any] = {
        "object_shade": USUAL_SHADE if settings.colour_jitter else 0.0,
        "change_focus": USUAL_FOCUS,
    }
    if record:
        usual = {name: float(record.get(name, 0)) for name in usual}
    unset = {name: value for name, value in usual.items() if getattr(settings, name) is None}
    if "backbone" not in given:
        unset["backbone"] = record.get("backbone") or _usual_backbone(settings)
    if is_joined(unset.get("backbone", settings.backbone)):
        recipe = {name: record.get(name, value) for name, value in JOINED_RECIPE.items()}
        unset |= {name: value for name, value in recipe.items() if name not in given}
    return settings.replace(**unset)


def _usual_backbone(settings: DetectorSettings) -> str:
    """A file of weights, a rate or another architecture is meant for the single ResNet."""
    if settings.init is not None:
        return read_card(find_detector(settings.init)).backbone
    is_plain = (settings.arch, settings.backbone_weights) == ("changestar", PRETRAINED)
    return TWO_ENCODERS if is_plain and settings.backbone_pace == 0 else settings.backbone


def _new_detector(
    settings: DetectorSettings, pairs: Pairs, size: int
) -> tuple[Card, ChangeNetwork]:
    torch.manual_seed(settings.seed)
    joined = is_joined(settings.backbone)
    tile = min(max(2 * size, JOINED_TILE if joined else SMALLEST_TILE), 1024)
    overlap = JOINED_OVERLAP if joined else tile // 4
    if settings.init is None:
        card = Card(
            arch=settings.arch,
            backbone=settings.backbone,
            width=settings.width
            or (JOINED_WIDTH if joined else ARCHITECTURES[settings.arch].usual_width),
            classes=_classes(settings.arch, pairs),
            tile=tile,
            overlap=overlap,
            views=USUAL_VIEWS,
            sure_pixels=SURE_PIXELS if joined and len(pairs.classes) == 2 else 0,
        )
        network = card.build(settings.backbone_weights)
        backbone = network.backbone
        return replace(card, backbone=backbone.name, backbone_scale=backbone.scale()), network
    folder = find_detector(settings.init)
    start, trained = load_network(folder)
    log.info("The architecture (%s), backbone and width are those of %s.", start.arch, folder)
    card = replace(start, classes=_classes(start.arch, pairs), tile=tile, overlap=overlap)
    # It is saved whole, and learns the scale of these pairs.
    card = replace(card, fetches_backbone=False, gsd=None)
    network, weights = rebuild(card, folder), trained.state_dict()
    if card.classes != start.classes:
        card = replace(card, sure_pixels=0)
        weights = {key: value for key, value in weights.items() if "class_head." not in key}
    network.load_state_dict(weights, strict=False)
    return card, network


def _classes(arch: str, pairs: Pairs) -> tuple[str, ...]:
    """SAM-CD has no class head, and SA-CDNet drops its own when it is fine-tuned."""
    without = arch == "sam-cd" or (arch == "sa-cdnet" and isinstance(pairs, RealPairs))
    return () if without else pairs.classes
