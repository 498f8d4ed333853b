"""A trained detector, and its folder: `detector.json` and `detector.safetensors`."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise, repeat
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt
from safetensors import SafetensorError
from safetensors.torch import load_file, save
from timm.models.resnet import BasicBlock
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from changen.common.devices import DTYPES, computing_in, pick_device, pick_precision
from changen.common.errors import (
    ChangenError,
    first_line,
    require,
    require_choice,
    require_known_format,
)
from changen.common.files.hub import hub_copy, is_hub_id
from changen.common.files.storage import checked, read_json, write_bytes, write_json
from changen.common.model_card import write_model_card
from changen.common.processes.threads import BUILDING
from changen.common.retired import refuse_retired_name
from changen.common.tiles import Image
from changen.detectors.detector import Detector, Prediction, only_sure_areas
from changen.detectors.encoders.backbone import Backbone
from changen.detectors.encoders.dinov2 import Dinov2
from changen.detectors.encoders.encoder import PRETRAINED, RANDOM, SAM
from changen.detectors.encoders.int8 import has_int8, to_int8
from changen.detectors.networks.changestar import ONE_TO_MANY, ChangeStar, OneToMany
from changen.detectors.networks.contrast import Contrast
from changen.detectors.networks.cover import CoverHead, WithCover
from changen.detectors.networks.network import (
    ChangeNetwork,
    Ensemble,
    mean_over_views,
    require_views,
)
from changen.detectors.networks.sa_cdnet import SACDNet
from changen.detectors.networks.sam_cd import SamCD
from changen.detectors.networks.unet import UNet

ON_CARD = ("arch", "backbone", "width", "classes", "gsd", "tile", "views", "training_steps")
CARD = """\
# A change detector

It marks what has changed between two overhead RGB images of one place, and was trained by changen.
Among the facts below, `classes` are what it tells apart on each date, and `gsd` is the range of
metres a pixel that it has learned, where that is known.

## Use

DETECTOR is this folder, or its id on the hub.

```sh
changen detect before.tif after.tif --detector DETECTOR --out change.tif
changen export-detector DETECTOR --format onnx --out detector.onnx
```

```python
import changen

detector = changen.load_detector("DETECTOR")  # a torch.nn.Module
changed = detector(images).change > 0  # images: (batch, 2 dates, 3, height, width), 0 to 255
```
"""
CONFIG_NAME, WEIGHTS_NAME = "detector.json", "detector.safetensors"
DETECTOR_FORMAT = 3  # a folder keeps the earliest format that can hold it
BUNDLED_DETECTORS = Path(__file__).parents[2] / "models" / "detectors"
BATCH_PIXELS = 2**21
FETCHED = ("backbone.body.", "backbone.detail.body.")
ARCHITECTURES: dict[str, type[ChangeNetwork]] = {
    "changestar": ChangeStar,
    ONE_TO_MANY: OneToMany,
    "sam-cd": SamCD,
    "sa-cdnet": SACDNet,
    "contrast": Contrast,
    "unet": UNet,
}


@dataclass(frozen=True, kw_only=True)
class DetectorConfig:
    """A field's default is what a folder that lacks it meant, so it never changes."""

    arch: str
    backbone: str
    width: Annotated[int, Field(gt=0, le=8192)]
    classes: tuple[str, ...]  # of the semantic head; empty without one
    tile: PositiveInt
    overlap: NonNegativeInt
    views: int = 1
    sure_pixels: NonNegativeInt = 0  # that a changed area needs to be kept
    backbone_scale: float = 1.0  # of its weights when training began
    training_steps: int = 0
    # Decoders over the one backbone, whose logits are averaged.
    members: Annotated[int, Field(gt=0, le=256)] = 1
    classless_members: NonNegativeInt = 0  # the last so many tell the change alone
    # Of a head apart from the members, which then gives the classes in their place.
    cover_width: Annotated[int, Field(ge=3, le=8192)] | None = None
    gsd: tuple[PositiveFloat, PositiveFloat] | None = None  # the metres a pixel that it has learned
    # The pixels along a cell of the transformer, if not the architecture's. Larger is quicker.
    cell: Annotated[int, Field(ge=8, le=16)] | None = None
    blocks: PositiveInt | None = None  # of DINOv2, if it runs only its first ones
    fetches_backbone: bool = False  # its frozen backbone is not stored, but comes from the hub
    backbone_sha256: str | None = None  # of the weights that it fetches

    def build(self, backbone_weights: str = RANDOM) -> ChangeNetwork:
        require_choice("architecture", self.arch, ARCHITECTURES)
        channels = 1 if len(self.classes) == 2 else len(self.classes)
        require(
            not self.cover_width or channels > 2, "A detector's cover_width needs three classes."
        )
        channels, named = 0 if self.cover_width else channels, channels - 1
        with BUILDING:
            kind = ARCHITECTURES[self.arch]
            backbone = Backbone(self.backbone, self.width, backbone_weights, self.cell or kind.cell)
            if self.blocks:
                backbone.shorten(self.blocks)
            members = [
                kind(backbone, self.width, channels if left > self.classless_members else 0)
                for left in range(self.members, 0, -1)
            ]
            network: ChangeNetwork
            if self.cover_width:
                network = WithCover(members, CoverHead(backbone.widths, self.cover_width, named))
            else:
                network = Ensemble(members) if self.members > 1 else members[0]
        return network.to(memory_format=torch.channels_last)


def save_detector(config: DetectorConfig, network: nn.Module, folder: Path) -> None:
    weights = {name: tensor.contiguous() for name, tensor in network.state_dict().items()}
    config = replace(
        config, backbone_sha256=fetched_sha256(network) if config.fetches_backbone else None
    )
    if config.fetches_backbone:
        weights = {name: one for name, one in weights.items() if not name.startswith(FETCHED)}
    write_bytes(folder / WEIGHTS_NAME, save(weights))
    version = 2 if config.fetches_backbone or config.members > 1 else 1
    version = 3 if config.cover_width or config.blocks else version
    write_json(folder / CONFIG_NAME, {"format_version": version} | asdict(config))
    facts = {name: asdict(config)[name] for name in ON_CARD}
    write_model_card(folder, "image-segmentation", CARD, facts)


def fetched_weights(network: nn.Module) -> dict[str, Tensor]:
    return {name: one for name, one in network.state_dict().items() if name.startswith(FETCHED)}


def fetched_sha256(network: nn.Module) -> str:
    digest = hashlib.sha256()
    for _, tensor in sorted(fetched_weights(network).items()):
        if tensor.is_floating_point():  # not the counts of batches
            digest.update(tensor.float().cpu().contiguous().numpy().data)
    return digest.hexdigest()


def find_detector(name: str) -> Path:
    """A detector folder comes before a bundled detector of the same name."""
    if not Path(name, CONFIG_NAME).is_file():
        if name.isalnum() and (bundled := BUNDLED_DETECTORS / name.lower()).is_dir():
            return bundled
        refuse_retired_name(name, "--detector")
    if is_hub_id(name):
        return hub_copy(name, (CONFIG_NAME, WEIGHTS_NAME), f"The detector {name} is no folder")
    return Path(name).expanduser()


def read_config(folder: Path) -> DetectorConfig:
    path = folder / CONFIG_NAME
    require(folder.is_dir(), f"The detector {folder} does not exist, or is not a folder.")
    require(path.is_file(), f"{folder} has no {CONFIG_NAME}. 'changen train-detector' makes one.")
    content = read_json(path)
    version = content.get("format_version")
    require(isinstance(version, int), f"{path} is damaged: it has no format_version.")
    require_known_format(path, content["format_version"], DETECTOR_FORMAT)
    return checked(DetectorConfig, content, path)


def rebuild(config: DetectorConfig, folder: Path) -> ChangeNetwork:
    """A network that the weights in `folder` fit. SAM's size shows in its weights alone."""
    return config.build(str(folder / WEIGHTS_NAME) if config.backbone == SAM else RANDOM)


def load_network(folder: Path) -> tuple[DetectorConfig, ChangeNetwork]:
    config = read_config(folder)
    network = config.build(PRETRAINED) if config.fetches_backbone else rebuild(config, folder)
    fetched = fetched_weights(network) if config.fetches_backbone else {}
    if config.fetches_backbone:
        require(
            math.isclose(network.backbone.scale(), config.backbone_scale, rel_tol=1e-4)
            and config.backbone_sha256 in (None, fetched_sha256(network)),
            f"The hub's weights of {config.backbone} are not those that {folder} was trained over.",
        )
    try:
        network.load_state_dict(fetched | load_file(folder / WEIGHTS_NAME))
    except (OSError, SafetensorError, RuntimeError) as error:
        raise ChangenError(
            f"{folder / WEIGHTS_NAME} is missing, damaged or of another detector: "
            f"{first_line(error)}"
        ) from error
    return config, network


def class_ids(logits: Tensor) -> Tensor:
    """From (..., channels, height, width). One channel stands for two classes."""
    return logits.squeeze(-3) > 0 if logits.shape[-3] == 1 else logits.argmax(-3)


class TrainedDetector(Detector):
    def __init__(
        self,
        folder: Path,
        device: str = "auto",
        precision: str = "auto",
        views: int | None = None,
        sure_pixels: int | None = None,
    ) -> None:
        config, network = load_network(folder)
        self.views = config.views if views is None else views
        require_views(self.views)
        self.sure_pixels = config.sure_pixels if sure_pixels is None else sure_pixels
        self.folder, self.classes = folder, config.classes
        self.tile, self.overlap, self.gsd = config.tile, config.overlap, config.gsd
        self.device = pick_device(device)
        self.precision = pick_precision(precision, self.device)
        self.network = network.to(self.device).eval()
        if self.device.type != "cpu":  # on which a batch only outgrows the caches
            self.batch_pixels = BATCH_PIXELS
        elif precision == "auto":
            _fold_norms(network)
            if isinstance(body := network.backbone.body, Dinov2) and has_int8():
                to_int8(body, DTYPES[self.precision])

    def predict(self, before: Image, after: Image) -> Prediction:
        return self.predict_all([(before, after)])[0]

    @torch.inference_mode()
    def predict_all(self, pairs: Sequence[tuple[Image, Image]]) -> list[Prediction]:
        pixels = torch.from_numpy(np.array(pairs)).to(self.device)
        with computing_in(self.precision, self.device):
            change, classes, _ = mean_over_views(self.network, pixels, self.views)
        # All is sent to the device before any is fetched, so that it is waited for once.
        sent = [change.isfinite().all(), class_ids(change).byte(), change[:, 0].float().sigmoid()]
        sent += [] if classes is None else [class_ids(classes).byte()]
        is_finite, changes, probabilities, *ids = (one.cpu().numpy() for one in sent)
        require(
            bool(is_finite),
            f"The detector {self.folder} yields NaN. Its weights are damaged, or it overflows in "
            "this precision.",
        )
        found = map(Prediction, changes, ids[0] if ids else repeat(None), probabilities)
        return [
            only_sure_areas(one, self.sure_pixels) if self.sure_pixels else one for one in found
        ]


def _fold_norms(network: nn.Module) -> None:
    """Each batch norm into the convolution before it, where that order is certain."""
    for parent in list(network.modules()):
        if isinstance(parent, nn.Sequential | BasicBlock):
            for (first, layer), (second, norm) in pairwise(list(parent.named_children())):
                if type(layer) is nn.Conv2d and type(norm) is nn.BatchNorm2d:
                    setattr(parent, first, fuse_conv_bn_eval(layer, norm))
                    setattr(parent, second, nn.Identity())
