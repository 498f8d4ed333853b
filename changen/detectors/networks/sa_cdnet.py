"""SA-CDNet (Gan et al., 2024): a frozen encoder, two decoders and their adaptive fusion."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from changen.detectors.encoders.backbone import STRIDES, Backbone
from changen.detectors.networks.network import (
    Adaptors,
    ChangeNetwork,
    Logits,
    TopDown,
    by_date,
    change_head,
    class_loss,
    convolution,
    dates_together,
    halves,
    segmentation_loss,
)

DEPTH = len(STRIDES)


class SACDNet(ChangeNetwork):
    """`inner` holds both decoders' change logits.

    With classes it is being pre-trained: it has a segmentation branch, and the fusion is fixed.
    """

    usual_width = 48

    def __init__(self, backbone: Backbone, width: int, class_channels: int) -> None:
        super().__init__(backbone.freeze(), width, class_channels)
        self.adaptors, self.semantic_decoder = Adaptors(backbone.widths, width), TopDown(width)
        self.semantic_change = nn.Sequential(
            convolution(2 * width, width), convolution(width, width), change_head(width)
        )
        self.difference_decoder = DifferenceDecoder(width)
        self.fusion = nn.Parameter(torch.zeros(()), requires_grad=not class_channels)
        self.class_head = None
        if class_channels:
            self.class_head = nn.Sequential(
                convolution(width, width), nn.Conv2d(width, class_channels, 1)
            )

    def decode(self, maps: list[Tensor]) -> Logits:
        adapted = self.adaptors(maps)
        features = self.semantic_decoder(adapted)
        semantic = self.semantic_change(dates_together(features))
        both = torch.cat([semantic, self.difference_decoder(adapted)], dim=1).float()
        classes = None if self.class_head is None else by_date(self.class_head(features))
        return Logits(fuse(both, self.fusion), classes, both)

    def loss(self, logits: Logits, labels: Tensor) -> Tensor:
        assert logits.inner is not None
        semantic, difference = (
            segmentation_loss(one, labels[:, 0]) for one in logits.inner.split(1, 1)
        )
        if logits.classes is not None:
            return semantic + difference + class_loss(logits, labels)
        return semantic + difference + segmentation_loss(logits.change, labels[:, 0])


def fuse(both: Tensor, weight: Tensor) -> Tensor:
    """The logit of a mix of two probabilities, in which the first has the share sigmoid(weight)."""
    shares = F.logsigmoid(torch.stack([weight, -weight])).view(2, 1, 1)
    changed, unchanged = (
        (shares + F.logsigmoid(side)).logsumexp(dim=1, keepdim=True) for side in (both, -both)
    )
    return changed - unchanged


class DifferenceDecoder(nn.Module):
    """Nested, densely linked nodes over both dates, whose finest are weighed by channel."""

    def __init__(self, width: int) -> None:
        super().__init__()
        # A node sees both dates at its level, the nodes before it there, and one from below.
        self.columns = nn.ModuleList(
            nn.ModuleList(
                nn.Sequential(
                    convolution((column + 3) * width, width, 1), convolution(width, width)
                )
                for _ in range(DEPTH - 1 - column)
            )
            for column in range(DEPTH - 1)
        )
        joined = (DEPTH - 1) * width
        self.attention = nn.Sequential(
            nn.Conv2d(joined, joined // 4, 1), nn.ReLU(), nn.Conv2d(joined // 4, joined, 1)
        )
        self.head = change_head(joined)

    def forward(self, maps: list[Tensor]) -> Tensor:
        rows = [[dates_together(level)] for level in maps]
        below = [torch.sub(*halves(level)).abs() for level in maps[1:]]
        for nodes in self.columns:
            for level, node in enumerate(nodes):  # type: ignore[arg-type, var-annotated]
                doubled = F.interpolate(below[level], scale_factor=2, mode="bilinear")
                rows[level].append(node(torch.cat([*rows[level], doubled], dim=1)))
            below = [row[-1] for row in rows[1:]]
        joined = torch.cat(rows[0][1:], dim=1)
        pooled = (pool(joined, dim=(2, 3), keepdim=True) for pool in (torch.mean, torch.amax))
        return self.head(joined * torch.add(*map(self.attention, pooled)).sigmoid())
