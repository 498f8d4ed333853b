"""The image encoder of every detector: a timm model, DINOv2 or SAM's."""

from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import timm
import torch
from safetensors.torch import load_file
from timm.data import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD
from torch import Tensor, nn

from changen.common.errors import ChangenError, first_line, require, suggest
from changen.detectors.encoders.dinov2 import DINOV2, Dinov2
from changen.detectors.encoders.mit import MIT, create_mit, mit_name
from changen.detectors.encoders.pinned import PINS, not_fetched, pinned_weights
from changen.detectors.encoders.sam import sam_encoder
from changen.segmenters.sam.checkpoints import names_a_sam

PRETRAINED, RANDOM, SAM = "pretrained", "random", "sam"

# Transformers take other sizes than their own only when asked, each family in its own words. Swin's
# come first, as older releases of it accept the other family's and ignore them.
ANY_SIZE_OPTIONS: tuple[dict[str, Any], ...] = (
    {"strict_img_size": False},
    {"dynamic_img_size": True, "dynamic_img_pad": True},
)


class Encoder(nn.Module):
    """From RGB in 0..1 to feature maps, finest first. A map may overhang by less than a cell.

    Args:
        name: A timm model, one of `DINOV2` or `MIT`, `sam`, or any checkpoint of SAM.
        weights: `pretrained` for the hub's, `random`, or a file.
        levels: Of a timm model, keep only this many of the finest maps, and the layers they need.
    """

    def __init__(self, name: str, weights: str = RANDOM, levels: int | None = None) -> None:
        super().__init__()
        if names_a_sam(name):
            name, weights = SAM, name
        self.name, self.frozen = name, False
        self.body: Any
        self.channels: list[int]
        if name == SAM:
            require(weights != RANDOM, "SAM has no random weights. Name a checkpoint, or none.")
            self.body = sam_encoder(None if weights == PRETRAINED else weights)
        else:
            self.body = create_body(name, weights, levels)
        if name == SAM:
            self.strides, self.channels = self.body.strides, self.body.channels
        elif isinstance(self.body, Dinov2):
            self.strides, self.channels = [self.body.stride], [self.body.channels]
        else:
            info = self.body.feature_info
            self.strides, self.channels = info.reduction(), info.channels()
        self.channels_last = getattr(self.body, "output_fmt", None) == "NHWC"
        config = getattr(self.body, "pretrained_cfg", {})
        mean = config.get("mean", IMAGENET_DEFAULT_MEAN)
        deviation = config.get("std", IMAGENET_DEFAULT_STD)
        self.mean: Tensor
        self.deviation: Tensor
        self.register_buffer("mean", torch.tensor(mean).view(3, 1, 1))
        self.register_buffer("deviation", torch.tensor(deviation).view(3, 1, 1))

    def freeze(self) -> Self:
        """Its weights and its batch statistics stay as they are."""
        self.frozen = True
        self.body.requires_grad_(False).eval()
        return self

    def shorten(self, blocks: int) -> None:
        """Its map is then that of an earlier block, under the final norm."""
        require(
            isinstance(self.body, Dinov2) and blocks <= len(self.body.model.blocks),
            f"The encoder {self.name} cannot be cut to {blocks} blocks of DINOv2.",
        )
        del self.body.model.blocks[blocks:]

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.body.train(mode and not self.frozen)
        return self

    def matrices(self) -> list[nn.Parameter]:
        return [weights for weights in self.body.parameters() if weights.ndim > 1]

    @torch.no_grad()
    def scale(self) -> float:
        """The median root mean square of its matrices."""
        return float(torch.stack([one.square().mean() for one in self.matrices()]).median().sqrt())

    def forward(self, pixels: Tensor) -> list[Tensor]:
        maps = self.body((pixels - self.mean) / self.deviation)
        return [level.permute(0, 3, 1, 2) for level in maps] if self.channels_last else maps


def create_body(name: str, weights: str, levels: int | None) -> Any:
    dinov2 = name.lower().removeprefix("facebook/")
    mit = mit_name(name)
    if dinov2 not in DINOV2 and not mit and not timm.is_model(name):
        hint = suggest(name, [*timm.list_models(), *DINOV2, *MIT, SAM])
        raise ChangenError(
            f"There is no encoder '{name}'. "
            f"{hint if len(hint) < 100 else 'Name a timm model, dinov2-small or sam.'}"
        )
    options: dict[str, Any] = {"features_only": True, "pretrained": weights != RANDOM}
    if levels:
        options["out_indices"] = tuple(range(levels))
    path = None if weights in (PRETRAINED, RANDOM) else Path(weights).expanduser()
    if weights == PRETRAINED and (pin := dinov2.removesuffix(".a1_in1k")) in PINS:
        path = pinned_weights(pin)
    if path:
        require(
            path.is_file() and path.suffix == ".safetensors",
            f"The weights of {name} are {PRETRAINED}, {RANDOM} or a .safetensors file, not {path}.",
        )
        options["pretrained_cfg_overlay"] = {"file": str(path), "custom_load": False}
    try:
        if dinov2 in DINOV2:
            return Dinov2(dinov2, weights != RANDOM, path)
        if mit:
            return create_mit(mit, weights != RANDOM, path, levels)
        model = _any_size(name, options)
        if path:  # timm leaves random whatever a file lacks
            stored = Counter(tensor.shape for tensor in load_file(path).values())
            require(Counter(one.shape for one in model.parameters()) <= stored, "It lacks some.")
        return model
    except Exception as error:  # the hub client's errors share no base class
        if weights == PRETRAINED and not path:
            raise not_fetched(name, error) from error
        raise ChangenError(
            f"The encoder '{name}' cannot be loaded with {weights} weights: {first_line(error)}\n"
            "Is it another model's?"
        ) from error


def _any_size(name: str, options: dict[str, Any]) -> Any:
    for any_size in ANY_SIZE_OPTIONS:
        with suppress(TypeError):
            return timm.create_model(name, **options, **any_size)
    return timm.create_model(name, **options)
