"""From a command's flags to a detector that is ready to map scenes."""

import logging

from changen.common.devices import pick_device
from changen.detectors.encoders.encoder import PRETRAINED, SAM
from changen.detectors.encoders.features import Features
from changen.detectors.networks.trained import TrainedDetector, find_detector
from changen.detectors.settings import ANYCHANGE, CVA, MappingSettings
from changen.detectors.training_free.anychange import AnyChange, RegionProposer, SamProposer
from changen.detectors.training_free.cva import ChangeVectors
from changen.detectors.windows import Mapper, WindowMapper
from changen.segmenters.sam.checkpoints import find_checkpoint
from changen.segmenters.sam.generator import load_sam

log = logging.getLogger(__name__)

ENCODER_WITHOUT_SAM = "dinov2-small"


def open_mapper(settings: MappingSettings) -> Mapper:
    if settings.method == ANYCHANGE:
        return open_anychange(settings)
    if settings.method == CVA:
        on_features = settings.encoder or settings.encoder_weights or settings.checkpoint
        features = _features(settings) if on_features else None
        return ChangeVectors(features, settings.tile, settings.overlap)
    folder = find_detector(settings.detector)
    detector = TrainedDetector(
        folder, settings.device, settings.precision, settings.views, settings.sure_pixels
    )
    return WindowMapper(detector, settings.tile, settings.overlap)


def open_anychange(settings: MappingSettings) -> AnyChange:
    if settings.uses_sam:
        checkpoint = find_checkpoint(settings.sam_name)
        log.info("AnyChange runs on SAM from %s.", checkpoint.name)
        others = None if settings.encodes_with_sam else _features(settings)
        sam = load_sam(checkpoint, pick_device(settings.device))
        return AnyChange(SamProposer(sam, settings.points_per_side, others), settings)
    features = _features(settings)
    log.info(
        "No SAM is asked for, so AnyChange runs on weight-free regions and %s. For the paper's "
        "method, add --encoder sam.",
        settings.encoder or "DINOv2-small",
    )
    return AnyChange(RegionProposer(features), settings)


def _features(settings: MappingSettings) -> Features:
    name, weights = settings.encoder or ENCODER_WITHOUT_SAM, settings.encoder_weights
    if settings.encodes_with_sam:
        name, weights = SAM, settings.sam_name
    return Features(name, weights or PRETRAINED, settings.device, settings.precision)
