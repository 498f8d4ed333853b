"""The image encoders of SAM and SAM 2, for images of any size."""

import json
from typing import Any

import torch
import torch.nn.functional as F
from safetensors import safe_open
from torch import Tensor, nn

from changen.segmenters.sam.checkpoints import Checkpoint, find_checkpoint
from changen.segmenters.sam.original import load_image_encoder

DESCRIPTION = "hiera_description"


class SamEncoder(nn.Module):
    """Leaves out the last normalisation's scale and shift, so that all cells have one length."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__()
        self.image_encoder = encoder = load_image_encoder(checkpoint)
        self.strides: list[int] = [encoder.patch_embed.proj.stride[0]]
        self.channels: list[int] = [encoder.neck[0].out_channels]
        self.input_side: int = encoder.img_size
        encoder.neck[-1].requires_grad_(False)

    def forward(self, pixels: Tensor) -> list[Tensor]:
        encoder, (height, width), [stride] = self.image_encoder, pixels.shape[-2:], self.strides
        tokens = encoder.patch_embed(F.pad(pixels, (0, -width % stride, 0, -height % stride)))
        positions = F.interpolate(
            encoder.pos_embed.permute(0, 3, 1, 2), tokens.shape[1:3], mode="bicubic"
        )
        tokens = tokens + positions.permute(0, 2, 3, 1)
        for block in encoder.blocks:
            tokens = block(tokens)
        cells = encoder.neck[:-1](tokens.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        return [F.layer_norm(cells, self.channels, eps=encoder.neck[-1].eps).permute(0, 3, 1, 2)]


class Sam2Encoder(nn.Module):
    """Hiera's four stages. Their values grow with depth, so each is normalised."""

    def __init__(self, trunk: Any) -> None:
        super().__init__()
        self.trunk, self.strides = trunk, [4, 8, 16, 32]
        self.channels: list[int] = list(trunk.config.embed_dim_per_stage)
        self.input_side: int = trunk.config.image_size[0]
        # Stored with the weights, so that a detector's folder needs no checkpoint.
        description = bytearray(json.dumps(trunk.config.to_dict()).encode())
        self.register_buffer(DESCRIPTION, torch.frombuffer(description, dtype=torch.uint8))

    def forward(self, pixels: Tensor) -> list[Tensor]:
        height, width = pixels.shape[-2:]
        padded = F.pad(pixels, (0, -width % self.strides[-1], 0, -height % self.strides[-1]))
        stages, maps = self.trunk(padded).intermediate_hidden_states, []
        for cells, stride in zip(stages, self.strides, strict=True):
            cells = cells[:, : -(-height // stride), : -(-width // stride)]
            maps.append(F.layer_norm(cells, cells.shape[-1:]).permute(0, 3, 1, 2))
        return maps


def sam_encoder(weights: str | None) -> SamEncoder | Sam2Encoder:
    """From any SAM checkpoint, or from the weights of a detector that is built on one."""
    checkpoint = find_checkpoint(weights)
    if stored := _stored_sam2_encoder(checkpoint):
        return stored
    if not checkpoint.is_sam2:
        return SamEncoder(checkpoint)
    from changen.segmenters.sam.sam2 import load_sam2

    return Sam2Encoder(load_sam2(checkpoint).vision_encoder.backbone)


def _stored_sam2_encoder(checkpoint: Checkpoint) -> Sam2Encoder | None:
    if not checkpoint.mentions(DESCRIPTION.encode()):
        return None
    from transformers import Sam2HieraDetConfig, Sam2HieraDetModel

    with safe_open(checkpoint.weights, "pt") as file:
        [prefix] = [key.removesuffix(DESCRIPTION) for key in file.keys() if DESCRIPTION in key]  # noqa: SIM118
        description = file.get_tensor(prefix + DESCRIPTION)
        config = Sam2HieraDetConfig(**json.loads(description.numpy().tobytes()))
        encoder = Sam2Encoder(Sam2HieraDetModel(config))
        encoder.register_buffer(DESCRIPTION, description)
        encoder.load_state_dict(
            {key: file.get_tensor(prefix + key) for key in encoder.state_dict()}
        )
    return encoder
