"""SAM 2 and 2.1, in transformers' classes, from its folder or from the makers' file."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from einops import rearrange
from segment_anything.modeling import TwoWayTransformer
from timm.data import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD
from torch import Tensor
from transformers import Sam2Config, Sam2Model

from changen.segmenters.sam.checkpoints import Checkpoint
from changen.segmenters.sam.decoder import Decoder
from changen.segmenters.sam.embedding import Embedding
from changen.segmenters.sam.key_names import (
    MAKERS_SAM2_AS_HUB,
    SAM2_TRANSFORMER_AS_SAM,
    refusing_misfits,
    renamed,
)
from changen.storage import read_json
from changen.tiles import Image
from changen.weights import read_state_dict

TRUNK_PREFIX = "vision_encoder.backbone."
CONFIG_PARTS = ("vision_config", "prompt_encoder_config", "mask_decoder_config")
# What the makers' files do not show, by their count of blocks: tiny, small, base plus and large.
# Each row holds the blocks of each stage, the global blocks, each stage's window, and the heads.
RELEASED = {
    12: ([1, 2, 7, 2], [5, 7, 9], [8, 4, 14, 7], 1),
    16: ([1, 2, 11, 2], [7, 10, 13], [8, 4, 14, 7], 1),
    24: ([2, 3, 16, 3], [12, 16, 20], [8, 4, 14, 7], 2),
    48: ([2, 6, 36, 4], [23, 33, 43], [8, 4, 16, 8], 2),
}


class Sam2:
    """Wraps transformers' model, which stretches an image to a square."""

    def __init__(self, model: Any, device: torch.device) -> None:
        self.model, self.device = model.to(device), device
        self.input_side: int = model.prompt_encoder.input_image_size
        own, sizes = model.mask_decoder, model.config.mask_decoder_config
        # The two families share this network, so the decoder need know only one class of it.
        transformer = TwoWayTransformer(
            sizes.num_hidden_layers, sizes.hidden_size, sizes.num_attention_heads, sizes.mlp_dim
        )
        transformer.load_state_dict(renamed(own.transformer.state_dict(), SAM2_TRANSFORMER_AS_SAM))
        tokens = (own.obj_score_token, own.iou_token, own.mask_tokens)
        self.decoder = Decoder(
            transformer.to(device).eval(),
            torch.cat([token.weight for token in tokens]).detach(),
            (own.upscale_conv1, own.upscale_conv2),
            own.upscale_layer_norm,
            own.output_hypernetworks_mlps,
            own.iou_prediction_head,
        )

    def extent(self, image: Image) -> tuple[float, float]:
        return 1.0, 1.0

    def pixels(self, image: Image) -> Tensor:
        values = torch.from_numpy(np.ascontiguousarray(image)).to(self.device) / 255
        mean, deviation = map(values.new_tensor, (IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD))
        values = ((values - mean) / deviation).permute(2, 0, 1)[None]
        return F.interpolate(values, [self.input_side] * 2, mode="bilinear", antialias=True)

    def embed(self, image: Image) -> Embedding:
        finest, fine, cells = self.model.get_image_embeddings(self.pixels(image))
        details = (
            rearrange(fine, "1 n (h a) (w b) -> (h w) (a b) n", a=2, b=2),
            rearrange(finest, "1 n (h a c) (w b d) -> (h w) (a b c d) n", a=2, b=2, c=2, d=2),
        )
        positions = self.model.get_image_wide_positional_embeddings()
        no_mask = self.model.prompt_encoder.no_mask_embed.weight
        return Embedding.of(cells, no_mask, positions, details)

    def prompts(self, points: Tensor) -> Tensor:
        labels = points.new_ones(1, len(points), 1, dtype=torch.long)
        clicks = points[None, :, None] * self.input_side
        return self.model.prompt_encoder(clicks, labels, None, None)[0][0]


def load_sam2(checkpoint: Checkpoint) -> Any:
    """The image model alone. The weights for tracking through video are left out."""
    weights = read_state_dict(checkpoint.weights)
    with refusing_misfits(checkpoint.name):
        if "no_mem_embed" in weights:
            weights = _as_hub(weights)
        stored = read_json(checkpoint.config) if checkpoint.config else _released_config(weights)
        model = Sam2Model(Sam2Config(**{part: stored.get(part) for part in CONFIG_PARTS}))
        model.load_state_dict({key: weights[key] for key in model.state_dict()})
    return model.eval()


def _as_hub(makers: dict[str, Tensor]) -> dict[str, Tensor]:
    weights = renamed(makers, MAKERS_SAM2_AS_HUB)
    points = [weights[f"prompt_encoder.point_embeddings.{kind}.weight"] for kind in range(4)]
    frequencies = weights["prompt_encoder.shared_embedding.positional_embedding"]
    return weights | {
        "prompt_encoder.point_embed.weight": torch.cat(points),
        "shared_image_embedding.positional_embedding": frequencies,
    }


def _released_config(weights: dict[str, Tensor]) -> dict[str, Any]:
    blocks = sum(key.startswith(TRUNK_PREFIX) and key.endswith("qkv.weight") for key in weights)
    stages, global_blocks, windows, heads = RELEASED[blocks]
    _, width, *background = weights[f"{TRUNK_PREFIX}pos_embed"].shape
    widths = [width * 2**stage for stage in range(len(stages))]
    trunk = {
        "model_type": "sam2_hiera_det_model",
        "hidden_size": width,
        "embed_dim_per_stage": widths,
        "num_attention_heads": heads,
        "num_attention_heads_per_stage": [heads * 2**stage for stage in range(len(stages))],
        "blocks_per_stage": stages,
        "global_attention_blocks": global_blocks,
        "window_size_per_stage": windows,
        "window_positional_embedding_background_size": background,
    }
    return {"vision_config": {"backbone_config": trunk, "backbone_channel_list": widths[::-1]}}
