"""SAM 2's weights and configuration as the hub has them, from either form of checkpoint."""

from typing import Any

import torch
from torch import Tensor

from changen.common.files.storage import read_json
from changen.common.files.weights import read_state_dict, renamed
from changen.segmenters.sam.checkpoints import Checkpoint
from changen.segmenters.sam.key_names import MAKERS_SAM2_AS_HUB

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


def read_sam2(checkpoint: Checkpoint) -> tuple[dict[str, Tensor], dict[str, Any]]:
    weights = read_state_dict(checkpoint.weights)
    if "no_mem_embed" in weights:
        weights = _as_hub(weights)
    stored = read_json(checkpoint.config) if checkpoint.config else _released_config(weights)
    return weights, {part: stored.get(part) for part in CONFIG_PARTS}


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
