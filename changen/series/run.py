"""`changen rank-series`: train, score, keep the better half, cut it up, and again."""

import logging
from pathlib import Path

import cv2
import torch
from accelerate import Accelerator

from changen.common.errors import require
from changen.common.files.ownership import require_own_record
from changen.common.files.storage import await_files, holds_files
from changen.series.orderer import (
    WEIGHTS_NAME,
    Orderer,
    OrderingTask,
    Patch,
    Scored,
    Triplets,
    load_orderer,
    quarters,
    score_patches,
)
from changen.series.reading import Collection, open_series
from changen.series.report import RANKING_NAME, RankedSeries, require_own_report, write_report
from changen.series.settings import SeriesSettings
from changen.training.loop import Loop
from changen.training.processes import start_accelerator
from changen.training.resuming import RECORD_NAME, check_folder, read_record, record_run

log = logging.getLogger(__name__)


def rank_series(settings: SeriesSettings) -> list[RankedSeries]:
    """On all but the main process, it returns nothing."""
    out = settings.out
    require(
        not holds_files(out) or (out / RANKING_NAME).exists() or _round(out, 0).is_dir(),
        f"{out} is not empty, and holds no ranking. Choose another --out.",
    )
    require_own_report(out)
    data = open_series(settings.data, settings.cache_mb * 2**20, settings.bands)
    accelerator = start_accelerator(settings, out)
    cv2.setNumThreads(0)  # on small crops its threads only get in the way of PyTorch's
    patches = [Patch(number, series.whole) for number, series in enumerate(data.series)]
    rounds: list[list[Scored]] = []
    for number in range(settings.localise + 1):
        if rounds:
            kept = rounds[-1][: -(-len(patches) // 2)]
            patches = [patch for one in kept for patch in quarters(one.patch)]
            if len(patches) == len(kept):
                break
        if settings.model:
            network = _given_network(settings.model, number)
        else:
            network = _trained_network(settings, number, data, patches, accelerator)
        log.info("Scoring %d %s.", len(patches), "patches" if number else "series")
        network.to(accelerator.device).eval()
        with accelerator.autocast():
            rounds.append(score_patches(network, data, patches, settings.size))
    table = write_report(data, rounds, out) if accelerator.is_main_process else []
    accelerator.end_training()
    return table


def _round(folder: Path, number: int) -> Path:
    return folder / f"round-{number}"


def _given_network(model: Path, number: int) -> Orderer:
    """That of the same round, or else of the last one that was trained."""
    trained = [n for n in range(number + 1) if (_round(model, n) / WEIGHTS_NAME).is_file()]
    return load_orderer(_round(model, max(trained, default=0)))


def _trained_network(
    settings: SeriesSettings,
    number: int,
    data: Collection,
    patches: list[Patch],
    accelerator: Accelerator,
) -> Orderer:
    out = _round(settings.out, number)
    # A round depends on those before it, and so on their length, but not on those after it.
    identity = {"data_fingerprint": data.fingerprint, "steps_a_round": settings.steps}
    identity["data_contents"] = data.content_fingerprint
    require_own_record(out / RECORD_NAME, "data_fingerprint")
    standardises = read_record(out).get("standardises", True)
    own = settings.replace(localise=0)
    check_folder(out, own, identity)
    torch.manual_seed(settings.seed)
    if number:
        await_files([_round(settings.out, number - 1) / WEIGHTS_NAME])
        network = load_orderer(_round(settings.out, number - 1))
    else:
        network = Orderer(settings.backbone, settings.backbone_weights, standardises)
    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        record_run(out, own, identity | {"standardises": network.standardises})
    network = network.to(memory_format=torch.channels_last)
    loop = Loop(
        OrderingTask(network, Triplets(data, patches, settings), out), own, accelerator, out
    )
    loop.run()
    assert isinstance(loop.state.average, Orderer)
    return loop.state.average
