"""From a command's flags to a detector that is ready to sweep scenes."""

import logging
from pathlib import Path

from changen.detectors.anychange import AnyChange
from changen.detectors.cva import ChangeVectors
from changen.detectors.encoder import PRETRAINED, SAM
from changen.detectors.features import Features
from changen.detectors.proposers import RegionProposer, SamProposer
from changen.detectors.settings import ANYCHANGE, CVA, SweepSettings
from changen.detectors.trained import TrainedDetector
from changen.detectors.windows import DetectorSweep, Sweep
from changen.errors import require

log = logging.getLogger(__name__)

ENCODER_WITHOUT_SAM = "dinov2-small"


def open_sweep(settings: SweepSettings) -> Sweep:
    if settings.method == ANYCHANGE:
        return open_anychange(settings)
    if settings.method == CVA:
        on_features = settings.encoder or settings.encoder_weights or settings.checkpoint
        features = _features(settings) if on_features else None
        return ChangeVectors(features, settings.tile, settings.overlap)
    folder = Path(settings.detector).expanduser()
    detector = TrainedDetector(folder, settings.device, settings.precision, settings.views)
    return DetectorSweep(detector, settings.tile, settings.overlap)


def open_anychange(settings: SweepSettings) -> AnyChange:
    if settings.checkpoint:
        proposer = SamProposer(settings.checkpoint, settings.points_per_side, settings.device)
        return AnyChange(proposer, _features(settings), settings)
    features = _features(settings)
    log.info(
        "No SAM --checkpoint is given, so AnyChange runs on weight-free regions and %s.",
        settings.encoder or "DINOv2-small",
    )
    return AnyChange(RegionProposer(), features, settings)


def _features(settings: SweepSettings) -> Features:
    name = settings.encoder or (SAM if settings.checkpoint else ENCODER_WITHOUT_SAM)
    require(name != SAM or settings.checkpoint is not None, "SAM needs --checkpoint FILE.")
    weights = str(settings.checkpoint) if name == SAM else settings.encoder_weights or PRETRAINED
    return Features(name, weights, settings.device, settings.precision)
