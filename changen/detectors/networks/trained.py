"""A trained detector, and its folder: `detector.json` and `detector.safetensors`."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save
from torch import Tensor, nn

from changen.common.devices import DTYPES, pick_device, pick_precision
from changen.common.errors import ChangenError, require, require_choice
from changen.common.files.storage import atomic_path, read_json, write_json
from changen.common.tiles import Image
from changen.detectors.detector import Prediction
from changen.detectors.encoders.backbone import Backbone
from changen.detectors.encoders.encoder import RANDOM, SAM
from changen.detectors.networks.changestar import ChangeStar
from changen.detectors.networks.network import ChangeNetwork
from changen.detectors.networks.sa_cdnet import SACDNet
from changen.detectors.networks.sam_cd import SamCD
from changen.detectors.networks.views import mean_over_views, require_views

CARD_NAME, WEIGHTS_NAME = "detector.json", "detector.safetensors"
DETECTOR_FORMAT = 1
ARCHITECTURES: dict[str, type[ChangeNetwork]] = {
    "changestar": ChangeStar,
    "sam-cd": SamCD,
    "sa-cdnet": SACDNet,
}


@dataclass(frozen=True, kw_only=True)
class Card:
    arch: str
    backbone: str
    width: int
    classes: tuple[str, ...]  # of the semantic head; empty without one
    tile: int
    overlap: int
    views: int = 1
    backbone_scale: float = 1.0  # of its weights when training began
    training_steps: int = 0

    def build(self, backbone_weights: str = RANDOM) -> ChangeNetwork:
        require_choice("architecture", self.arch, ARCHITECTURES)
        channels = 1 if len(self.classes) == 2 else len(self.classes)
        backbone = Backbone(self.backbone, self.width, backbone_weights)
        network = ARCHITECTURES[self.arch](backbone, self.width, channels)
        return network.to(memory_format=torch.channels_last)


def save_detector(card: Card, network: nn.Module, folder: Path) -> None:
    weights = {name: tensor.contiguous() for name, tensor in network.state_dict().items()}
    with atomic_path(folder / WEIGHTS_NAME) as partial:
        partial.write_bytes(save(weights))
    write_json(folder / CARD_NAME, {"format_version": DETECTOR_FORMAT} | asdict(card))


def read_card(folder: Path) -> Card:
    path = folder / CARD_NAME
    require(folder.is_dir(), f"The detector {folder} does not exist, or is not a folder.")
    require(path.is_file(), f"{folder} has no {CARD_NAME}. 'changen train-detector' makes one.")
    content = read_json(path)
    content.setdefault("views", 1)
    try:
        require(
            content["format_version"] <= DETECTOR_FORMAT,
            f"{path} was written by a newer changen. Upgrade changen.",
        )
        known = {field.name: content[field.name] for field in fields(Card)}
        known["classes"] = tuple(known["classes"])
        return Card(**known)
    except (KeyError, TypeError) as error:
        raise ChangenError(f"{path} is damaged ({error!r}). Restore it from a copy.") from error


def rebuild(card: Card, folder: Path) -> ChangeNetwork:
    """A network that the weights in `folder` fit. SAM's size shows in its weights alone."""
    return card.build(str(folder / WEIGHTS_NAME) if card.backbone == SAM else RANDOM)


def load_network(folder: Path) -> tuple[Card, ChangeNetwork]:
    card = read_card(folder)
    network = rebuild(card, folder)
    try:
        network.load_state_dict(load_file(folder / WEIGHTS_NAME))
    except (OSError, SafetensorError, RuntimeError) as error:
        raise ChangenError(
            f"{folder / WEIGHTS_NAME} is missing, damaged or of another detector: "
            f"{str(error).splitlines()[0]}"
        ) from error
    return card, network


def class_ids(logits: Tensor) -> Tensor:
    """From (..., channels, height, width). One channel stands for two classes."""
    return logits.squeeze(-3) > 0 if logits.shape[-3] == 1 else logits.argmax(-3)


class TrainedDetector:
    def __init__(
        self, folder: Path, device: str = "auto", precision: str = "auto", views: int | None = None
    ) -> None:
        card, network = load_network(folder)
        self.views = card.views if views is None else views
        require_views(self.views)
        self.folder, self.classes = folder, card.classes
        self.tile, self.overlap = card.tile, card.overlap
        self.device = pick_device(device)
        self.precision = pick_precision(precision, self.device)
        self.network = network.to(self.device).eval()

    @torch.inference_mode()
    def predict(self, before: Image, after: Image) -> Prediction:
        pair = torch.from_numpy(np.stack([before, after])[None]).to(self.device)
        reduced = self.precision != "fp32"
        with torch.autocast(self.device.type, DTYPES[self.precision], enabled=reduced):
            change, classes, _ = mean_over_views(self.network, pair, self.views)
        require(
            bool(change.isfinite().all()),
            f"The detector {self.folder} yields NaN. Its weights are damaged, or it overflows in "
            "this precision.",
        )
        return Prediction(
            class_ids(change)[0].byte().cpu().numpy(),
            None if classes is None else class_ids(classes)[0].byte().cpu().numpy(),
            change[0, 0].float().sigmoid().cpu().numpy(),
        )
