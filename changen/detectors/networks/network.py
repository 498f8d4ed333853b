"""What the trained architectures share: their base, layers and losses, and the mean of several."""

import math
from typing import NamedTuple, cast

import torch
import torch.distributed.nn.functional as distributed
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from changen.common.errors import require
from changen.common.tiles import IGNORE
from changen.detectors.encoders.backbone import STRIDES, Backbone

CHANGE_PRIOR = 0.1  # where a change head starts, so that early steps are not spent on its bias
CHANGE_BIAS = math.log(CHANGE_PRIOR / (1 - CHANGE_PRIOR))
# Which of a map's axes each view reverses. The second moves the backbone's grid along both.
MIRRORED_AXES = ((), (-2, -1), (-2,), (-1,))
VIEW_COUNTS = (1, 2, 4)


class Logits(NamedTuple):
    change: Tensor  # (batch, 1, height, width)
    classes: Tensor | None = None  # (batch, 2 dates, channels, height, width)
    inner: Tensor | None = None  # what the architecture's own loss needs


class ChangeNetwork(nn.Module):
    """Takes 8-bit pairs, (batch, 2, height, width, 3)."""

    usual_width: int
    cell = STRIDES[2]  # the pixels along a cell of the transformer, where two encoders are joined

    def __init__(self, backbone: Backbone, width: int, class_channels: int) -> None:
        super().__init__()
        self.backbone = backbone

    def forward(self, pairs: Tensor) -> Logits:
        height, width = pairs.shape[2:4]
        pixels = rearrange(pairs, "b t h w c -> (t b) c h w") / 255
        if height % STRIDES[-1] or width % STRIDES[-1]:
            pixels = F.pad(pixels, (0, -width % STRIDES[-1], 0, -height % STRIDES[-1]), "replicate")
        found = self.decode(self.backbone(pixels.contiguous(memory_format=torch.channels_last)))

        def full_size(maps: Tensor) -> Tensor:
            planes = maps.float().flatten(1, -3)
            planes = F.interpolate(planes, pixels.shape[-2:], mode="bilinear")
            return planes.unflatten(1, maps.shape[1:-2])[..., :height, :width]

        others = (None if maps is None else full_size(maps) for maps in found[1:])
        return Logits(full_size(found.change), *others)

    def decode(self, maps: list[Tensor]) -> Logits:
        """From maps that hold all first dates and then all second ones, at any resolution."""
        raise NotImplementedError

    def loss(self, logits: Logits, labels: Tensor) -> Tensor:
        """`labels` is (batch, 3, height, width): the change, then each date's classes."""
        return segmentation_loss(logits.change, labels[:, 0]) + class_loss(logits, labels)


def mean_logits(found: list[Logits]) -> Logits:
    """Of the change, and of the classes where there are any."""
    classes = [one.classes for one in found if one.classes is not None]
    change = torch.stack([one.change for one in found]).mean(0)
    return Logits(change, torch.stack(classes).mean(0) if classes else None)


def class_loss(logits: Logits, labels: Tensor) -> Tensor | float:
    if logits.classes is None:
        return 0.0
    first, second = (
        segmentation_loss(logits.classes[:, date], labels[:, 1 + date]) for date in (0, 1)
    )
    return first + second


def change_head(width: int) -> nn.Conv2d:
    head = nn.Conv2d(width, 1, 1)
    assert head.bias is not None
    nn.init.constant_(head.bias, CHANGE_BIAS)
    return head


def halves(maps: Tensor) -> tuple[Tensor, ...]:
    """Of a batch. Unlike `chunk`, it can be exported for a batch of any size."""
    return maps.unflatten(0, (2, -1)).unbind()


def by_date(maps: Tensor) -> Tensor:
    return rearrange(maps, "(t b) c h w -> b t c h w", t=2)


def dates_together(maps: Tensor) -> Tensor:
    return torch.cat(halves(maps), dim=1)


class Ensemble(ChangeNetwork):
    """Takes the members over, keeps the first one's backbone, and averages their logits."""

    def __init__(self, members: list[ChangeNetwork]) -> None:
        super().__init__(members[0].backbone, 0, 0)
        for member in members:
            del member.backbone
        self.members = nn.ModuleList(members)

    def decode(self, maps: list[Tensor]) -> Logits:
        return mean_logits([cast(ChangeNetwork, one).decode(maps) for one in self.members])


def require_views(views: int) -> None:
    require(views in VIEW_COUNTS, f"A detector takes 1, 2 or 4 views, not {views!r}.")


def mean_over_views(network: nn.Module, pairs: Tensor, views: int) -> Logits:
    """One view at a time, so that memory is that of one."""
    restored = []
    for axes in MIRRORED_AXES[:views]:
        found = network(pairs.flip([axis - 1 for axis in axes]))  # colour is the last axis
        classes = None if found.classes is None else found.classes.flip(axes)
        restored.append(Logits(found.change.flip(axes), classes))
    return mean_logits(restored)


def segmentation_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """Cross-entropy plus Dice, with 255 ignored. One channel of logits stands for two classes."""
    valid, channels = (labels != IGNORE)[:, None], logits.shape[1]
    if channels == 1:
        truth = (labels == 1)[:, None].float()
        entropy = F.binary_cross_entropy_with_logits(logits, truth, reduction="none")
        probabilities = logits.sigmoid()
    else:
        ids = torch.arange(channels, device=labels.device)
        truth = (labels[:, None] == ids[:, None, None]).float()
        entropy = -(logits.log_softmax(1) * truth).sum(1, keepdim=True)
        probabilities = logits.softmax(1)
    mean_entropy = (entropy * valid).sum() / valid.sum().clamp(min=1)
    return mean_entropy + dice_loss(probabilities * valid, truth)


def dice_loss(probabilities: Tensor, truth: Tensor) -> Tensor:
    """1 - (TP + 1) / (TP + FN/2 + FP/2 + 1) a class, from soft counts over the batch and ranks."""
    counts = torch.stack([probabilities * truth, (probabilities + truth) / 2]).sum(dim=(1, 3, 4))
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        counts = distributed.all_reduce(counts)
    return (1 - (counts[0] + 1) / (counts[1] + 1)).mean()


def convolution(channels: int, width: int, kernel: int = 3) -> nn.Sequential:
    layer = nn.Conv2d(channels, width, kernel, padding=kernel // 2, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(width), nn.ReLU())


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(convolution(width, width), *convolution(width, width)[:2])
        nn.init.zeros_(self.branch[-1].weight)  # type: ignore[arg-type]

    def forward(self, features: Tensor) -> Tensor:
        return (features + self.branch(features)).relu()


class Adaptors(nn.ModuleList):
    """Brings each of the frozen encoder's maps to one width."""

    def __init__(self, widths: list[int], width: int) -> None:
        super().__init__(convolution(channels, width, 1) for channels in widths)

    def forward(self, maps: list[Tensor]) -> list[Tensor]:
        return [adaptor(level) for adaptor, level in zip(self, maps, strict=True)]


class TopDown(nn.Module):
    """A U-Net's decoder, from four maps of one width to the finest."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.doublers = nn.ModuleList(nn.ConvTranspose2d(width, width, 2, 2) for _ in range(3))
        self.mixers = nn.ModuleList(
            nn.Sequential(convolution(2 * width, width), convolution(width, width))
            for _ in range(3)
        )

    def forward(self, maps: list[Tensor]) -> Tensor:
        features, *finer = reversed(maps)
        for double, mix, skip in zip(self.doublers, self.mixers, finer, strict=True):
            features = mix(torch.cat([double(features), skip], dim=1))
        return features
