"""SAM's image encoder, for images of any size."""

from pathlib import Path

import torch.nn.functional as F
from torch import Tensor, nn

from changen.segmenters.sam import load_image_encoder


class SamEncoder(nn.Module):
    """Leaves out the last normalisation's scale and shift, so that all cells have one length."""

    def __init__(self, checkpoint: Path) -> None:
        super().__init__()
        self.image_encoder = encoder = load_image_encoder(checkpoint)
        self.stride: int = encoder.patch_embed.proj.stride[0]
        self.channels: int = encoder.neck[0].out_channels
        encoder.neck[-1].requires_grad_(False)

    def forward(self, pixels: Tensor) -> list[Tensor]:
        encoder, (height, width) = self.image_encoder, pixels.shape[-2:]
        tokens = encoder.patch_embed(
            F.pad(pixels, (0, -width % self.stride, 0, -height % self.stride))
        )
        positions = F.interpolate(
            encoder.pos_embed.permute(0, 3, 1, 2), tokens.shape[1:3], mode="bicubic"
        )
        tokens = tokens + positions.permute(0, 2, 3, 1)
        for block in encoder.blocks:
            tokens = block(tokens)
        cells = encoder.neck[:-1](tokens.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        return [F.layer_norm(cells, [self.channels], eps=encoder.neck[-1].eps).permute(0, 3, 1, 2)]
