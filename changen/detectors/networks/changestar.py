"""ChangeStar 1xd: one FarSeg encoder for both dates, and heads for change or for damage."""

import torch
import torch.nn.functional as F
from timm.layers import LayerNorm2d
from torch import Tensor, nn

from changen.common.class_names import GRADES, INTACT, is_graded
from changen.common.tiles import IGNORE
from changen.detectors.encoders.backbone import STRIDES, Backbone
from changen.detectors.networks.network import (
    ChangeNetwork,
    Logits,
    by_date,
    change_head,
    dice_loss,
    halves,
    segmentation_loss,
)

SYMMETRIC, ONE_TO_MANY = "changestar", "changestar-damage"
NEVER = -1e4  # the logit of damage on the earlier date; half precision can hold it
STEEPNESS = 16  # keeps a building's outline where averaged views disagree on its grade


class ChangeStar(ChangeNetwork):
    """Swapping the dates leaves `change` as is."""

    usual_width = 96

    def __init__(self, backbone: Backbone, width: int, class_channels: int) -> None:
        super().__init__(backbone, width, class_channels)
        self.laterals = nn.ModuleList(
            nn.Conv2d(channels, width, 1, bias=False) for channels in backbone.widths
        )
        self.smoothers = nn.ModuleList(
            nn.Conv2d(width, width, 3, padding=1, bias=False) for _ in STRIDES
        )
        self.relations = nn.ModuleList(Relation(backbone.widths[-1], width) for _ in STRIDES)
        self.decoders = nn.ModuleList(_decoder(width, level) for level in range(len(STRIDES)))
        self.mixer = _block(2 * width, width, 3)
        self.change_head = change_head(width)
        self.class_head = nn.Conv2d(width, class_channels, 1) if class_channels else None

    def decode(self, maps: list[Tensor]) -> Logits:
        features = self._farseg(maps)
        swapped = torch.cat(halves(features)[::-1])
        forward, backward = halves(self.mixer(torch.cat([features, swapped], dim=1)))
        classes = None if self.class_head is None else by_date(self.class_head(features))
        return Logits(self.change_head(forward + backward), classes)

    def _farseg(self, maps: list[Tensor]) -> Tensor:
        scene = maps[-1].mean(dim=(2, 3), keepdim=True)
        top_down, decoded = None, []
        for level in reversed(range(len(maps))):
            lateral = self.laterals[level](maps[level])
            if top_down is not None:
                lateral = lateral + F.interpolate(top_down, scale_factor=2, mode="nearest")
            top_down = lateral
            related = self.relations[level](scene, self.smoothers[level](lateral))
            decoded.append(self.decoders[level](related))
        return sum(decoded[1:], decoded[0]) / len(decoded)


class Relation(nn.Module):
    """FarSeg's foreground-scene relation: each pixel is gated by its likeness to the scene."""

    def __init__(self, scene_channels: int, width: int) -> None:
        super().__init__()
        self.query = nn.Sequential(_block(scene_channels, width, 1), _block(width, width, 1))
        self.key, self.value = _block(width, width, 1), _block(width, width, 1)
        self.project = nn.Sequential(_block(2 * width, width, 1), nn.Dropout2d(0.1))

    def forward(self, scene: Tensor, features: Tensor) -> Tensor:
        gate = (self.query(scene) * self.key(features)).sum(dim=1, keepdim=True).sigmoid()
        return self.project(torch.cat([gate * self.value(features), features], dim=1))


def _block(channels: int, width: int, kernel: int) -> nn.Module:
    convolution = nn.Conv2d(channels, width, kernel, padding=kernel // 2, bias=False)
    return nn.Sequential(convolution, LayerNorm2d(width), nn.GELU())


def _decoder(width: int, doublings: int) -> nn.Module:
    if not doublings:
        return _block(width, width, 3)
    stages = [(_block(width, width, 3), nn.Upsample(None, 2, "bilinear")) for _ in range(doublings)]
    return nn.Sequential(*(layer for stage in stages for layer in stage))


def form_for(arch: str, classes: tuple[str, ...]) -> str:
    """Which of ChangeStar's two forms learns these classes. Other architectures have one."""
    if arch not in (SYMMETRIC, ONE_TO_MANY):
        return arch
    return ONE_TO_MANY if is_graded(classes) else SYMMETRIC


class OneToMany(ChangeStar):
    """Its two heads are given as each date's classes, so whatever runs a detector runs this one.

    The earlier date has background and intact buildings. On the later, the same buildings have
    their likeliest grade. The change is where that is any but intact.
    """

    def __init__(self, backbone: Backbone, width: int, class_channels: int) -> None:
        super().__init__(backbone, width, 0)
        del self.change_head
        self.building_head = nn.Conv2d(width, 1, 1)
        self.grade_head = nn.Conv2d(width, len(GRADES), 1)

    def decode(self, maps: list[Tensor]) -> Logits:
        before, after = halves(self._farseg(maps))
        building = self.building_head(before)
        grades = self.grade_head(self.mixer(torch.cat([before, after], dim=1)))
        # The best grade scores 0, so that it beats the background just where a building stands.
        grades = grades - grades.amax(1, keepdim=True)
        intact, damaged = grades[:, :1], grades[:, 1:]
        earlier = [-building, torch.zeros_like(intact), torch.full_like(damaged, NEVER)]
        later = [-STEEPNESS * building, grades]
        classes = torch.stack([torch.cat(earlier, 1), torch.cat(later, 1)], 1)
        return Logits(torch.minimum(building, damaged.amax(1, keepdim=True) - intact), classes)

    def loss(self, logits: Logits, labels: Tensor) -> Tensor:
        assert logits.classes is not None
        earlier, later = labels[:, 1], labels[:, 2]
        standing = torch.where(earlier == IGNORE, earlier, earlier.clamp(max=1))
        found = segmentation_loss(-logits.classes[:, 0, :1], standing)
        return found + grade_loss(logits.classes[:, 1, INTACT:], later)


def grade_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """Cross-entropy plus Dice, on graded buildings alone, as xView2 scores no others.

    Its score falls to 0 with any one grade's, so a grade counts by the root of its pixels.
    """
    ids = torch.arange(INTACT, INTACT + len(GRADES), device=labels.device)
    truth = (labels[:, None] == ids[:, None, None]).float()
    weighted = truth * truth.sum(dim=(0, 2, 3), keepdim=True).clamp(min=1).rsqrt()
    entropy = -(F.log_softmax(logits, 1) * weighted).sum() / weighted.sum().clamp(min=1)
    return entropy + dice_loss(logits.softmax(1) * truth.sum(1, keepdim=True), truth)
