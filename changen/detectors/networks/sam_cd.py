"""SAM-CD (Ding et al., 2024): a frozen encoder, a change branch and a semantic one."""

import torch.nn.functional as F
from torch import Tensor, nn

from changen.detectors.encoders.backbone import Backbone
from changen.detectors.networks.network import (
    Adaptors,
    ChangeNetwork,
    Logits,
    Residual,
    TopDown,
    by_date,
    change_head,
    convolution,
    dates_together,
)

LATENTS, RESIDUAL_BLOCKS, CHANGE_WIDTH, TEMPERATURE = 8, 6, 16, 3.0


class SamCD(ChangeNetwork):
    """`inner` holds each date's semantic latents. It learns from change labels alone."""

    usual_width = 64

    def __init__(self, backbone: Backbone, width: int, class_channels: int = 0) -> None:
        super().__init__(backbone.freeze(), width, class_channels)
        self.adaptors, self.decoder = Adaptors(backbone.widths, width), TopDown(width)
        self.latent_head = nn.Conv2d(width, LATENTS, 1)
        self.attention = nn.Sequential(
            nn.Conv2d(2 * LATENTS, CHANGE_WIDTH, 3, padding=1), nn.Sigmoid()
        )
        self.change_branch = nn.Sequential(
            convolution(2 * width, width, 1),
            *(Residual(width) for _ in range(RESIDUAL_BLOCKS)),
            convolution(width, CHANGE_WIDTH, 1),
        )
        self.change_head = change_head(CHANGE_WIDTH)

    def decode(self, maps: list[Tensor]) -> Logits:
        features = self.decoder(self.adaptors(maps))
        latents = self.latent_head(features)
        change = self.change_branch(dates_together(features))
        attended = change * self.attention(dates_together(latents))
        return Logits(self.change_head(attended), None, by_date(latents))

    def loss(self, logits: Logits, labels: Tensor) -> Tensor:
        assert logits.inner is not None
        return super().loss(logits, labels) + temporal_loss(logits.inner, labels[:, 0] == 0)


def temporal_loss(latents: Tensor, unchanged: Tensor) -> Tensor:
    """The mean of 1 - cosine between the dates' softened latents, where nothing changed."""
    before, after = (latents / TEMPERATURE).softmax(dim=2).unbind(1)
    apart = 1 - F.cosine_similarity(before, after, dim=1)
    return (apart * unchanged).sum() / unchanged.sum().clamp(min=1)
