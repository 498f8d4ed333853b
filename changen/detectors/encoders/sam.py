"""The image encoders of SAM and SAM 2, for images of any size."""

import json
from typing import Any

import torch
import torch.nn.functional as F
from timm.models.hieradet_sam2 import HieraDet
from torch import Tensor, nn

from changen.common.files.weights import read_state_dict, renamed
from changen.segmenters.sam.checkpoints import Checkpoint, find_checkpoint
from changen.segmenters.sam.key_names import (
    HUB_TRUNK_AS_TIMM,
    TRUNK_PREFIX,
    read_sam2,
    refusing_misfits,
)
from changen.segmenters.sam.original import load_image_encoder

DESCRIPTION = "hiera_description"
TIMM_ARGUMENTS = {
    "embed_dim": "hidden_size",
    "num_heads": "num_attention_heads",
    "stages": "blocks_per_stage",
    "global_att_blocks": "global_attention_blocks",
    "window_spec": "window_size_per_stage",
    "global_pos_size": "window_positional_embedding_background_size",
}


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
    """Hiera's four stages. Their values grow with depth, so each is normalised.

    The network is timm's, as the names of transformers' weights change between its releases, and
    a detector's folder stores them.
    """

    input_side = 1024

    def __init__(self, sizes: dict[str, Any]) -> None:
        super().__init__()
        self.trunk, self.strides = HieraDet(**sizes), [4, 8, 16, 32]
        self.trunk.head = nn.Identity()  # type: ignore[assignment]
        self.channels: list[int] = [sizes["embed_dim"] * 2**stage for stage in range(4)]
        # Stored with the weights, so that a detector's folder needs no checkpoint.
        description = bytearray(json.dumps(sizes).encode())
        self.register_buffer(DESCRIPTION, torch.frombuffer(description, dtype=torch.uint8))

    def forward(self, pixels: Tensor) -> list[Tensor]:
        height, width = pixels.shape[-2:]
        padded = F.pad(pixels, (0, -width % self.strides[-1], 0, -height % self.strides[-1]))
        stages: Any = self.trunk.forward_intermediates(
            padded, output_fmt="NHWC", intermediates_only=True
        )
        maps = []
        for cells, stride in zip(stages, self.strides, strict=True):
            kept = cells[:, : -(-height // stride), : -(-width // stride)]
            maps.append(F.layer_norm(kept, kept.shape[-1:]).permute(0, 3, 1, 2))
        return maps


def sam_encoder(weights: str | None) -> SamEncoder | Sam2Encoder:
    """From any SAM checkpoint, or from the weights of a detector that is built on one."""
    checkpoint = find_checkpoint(weights)
    with refusing_misfits(checkpoint.name):
        if checkpoint.mentions(DESCRIPTION.encode()):
            return _from_detector(read_state_dict(checkpoint.weights))
        return _from_sam2(*read_sam2(checkpoint)) if checkpoint.is_sam2 else SamEncoder(checkpoint)


def _from_sam2(weights: dict[str, Tensor], config: dict[str, Any]) -> Sam2Encoder:
    trunk = config["vision_config"]["backbone_config"]
    encoder = Sam2Encoder({ours: trunk[theirs] for ours, theirs in TIMM_ARGUMENTS.items()})
    own = {key: value for key, value in weights.items() if key.startswith(TRUNK_PREFIX)}
    encoder.trunk.load_state_dict(renamed(own, HUB_TRUNK_AS_TIMM))
    return encoder


def _from_detector(weights: dict[str, Tensor]) -> Sam2Encoder:
    [prefix] = [key.removesuffix(DESCRIPTION) for key in weights if key.endswith(DESCRIPTION)]
    encoder = Sam2Encoder(json.loads(weights[prefix + DESCRIPTION].numpy().tobytes()))
    encoder.load_state_dict({key: weights[prefix + key] for key in encoder.state_dict()})
    return encoder
