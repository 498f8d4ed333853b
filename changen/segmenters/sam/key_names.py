"""SAM's weights under the names of its makers, of transformers and of timm, and SAM 2's sizes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from changen.common.errors import ChangenError, first_line
from changen.common.files.storage import read_json
from changen.common.files.weights import Renames, read_state_dict, renamed
from changen.segmenters.sam.checkpoints import Checkpoint

_HEADS = r"(mlps\.\d+|prediction_head|score_head)"

HUB_SAM_AS_ORIGINAL: Renames = {
    r"^vision_encoder\.layers": "image_encoder.blocks",
    r"^vision_encoder": "image_encoder",
    r"patch_embed\.projection": "patch_embed.proj",
    r"neck\.conv1": "neck.0",
    r"neck\.layer_norm1": "neck.1",
    r"neck\.conv2": "neck.2",
    r"neck\.layer_norm2": "neck.3",
    r"^(shared_image_embedding|prompt_encoder\.shared_embedding)\.positional_embedding": (
        "prompt_encoder.pe_layer.positional_encoding_gaussian_matrix"
    ),
    r"\.point_embed\.": ".point_embeddings.",
    r"\.mask_embed\.conv1": ".mask_downscaling.0",
    r"\.mask_embed\.layer_norm1": ".mask_downscaling.1",
    r"\.mask_embed\.conv2": ".mask_downscaling.3",
    r"\.mask_embed\.layer_norm2": ".mask_downscaling.4",
    r"\.mask_embed\.conv3": ".mask_downscaling.6",
    r"upscale_conv1": "output_upscaling.0",
    r"upscale_layer_norm": "output_upscaling.1",
    r"upscale_conv2": "output_upscaling.3",
    r"layer_norm": "norm",
    rf"{_HEADS}\.layers\.0": r"\1.layers.1",
    rf"{_HEADS}\.proj_in": r"\1.layers.0",
    rf"{_HEADS}\.proj_out": r"\1.layers.2",
}

MAKERS_SAM2_AS_HUB: Renames = {
    r"^image_encoder\.trunk": "vision_encoder.backbone",
    r"^image_encoder\.neck\.convs\.(\d)\.conv": r"vision_encoder.neck.convs.\1",
    r"^sam_": "",
    r"^no_mem_embed": "no_memory_embedding",
    r"patch_embed\.proj\.": "patch_embed.projection.",
    r"pe_layer\.positional_encoding_gaussian_matrix": "shared_embedding.positional_embedding",
    r"mask_downscaling\.0": "mask_embed.conv1",
    r"mask_downscaling\.1": "mask_embed.layer_norm1",
    r"mask_downscaling\.3": "mask_embed.conv2",
    r"mask_downscaling\.4": "mask_embed.layer_norm2",
    r"mask_downscaling\.6": "mask_embed.conv3",
    r"output_upscaling\.0": "upscale_conv1",
    r"output_upscaling\.1": "upscale_layer_norm",
    r"output_upscaling\.3": "upscale_conv2",
    r"\.norm": ".layer_norm",
    r"\.out_proj": ".o_proj",
    r"\.mlp\.layers\.0": ".mlp.proj_in",
    r"\.mlp\.layers\.1": ".mlp.proj_out",
    rf"{_HEADS}\.layers\.0": r"\1.proj_in",
    rf"{_HEADS}\.layers\.2": r"\1.proj_out",
    rf"{_HEADS}\.layers\.1": r"\1.layers.0",
}

HUB_TRUNK_AS_TIMM: Renames = {
    r"^vision_encoder\.backbone\.": "",
    r"layer_norm": "norm",
    r"\.projection": ".proj",
    r"proj_in": "fc1",
    r"proj_out": "fc2",
}

SAM2_TRANSFORMER_AS_SAM: Renames = {
    r"layer_norm": "norm",
    r"\.o_proj": ".out_proj",
    r"mlp\.proj_in": "mlp.lin1",
    r"mlp\.proj_out": "mlp.lin2",
}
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


@contextmanager
def refusing_misfits(name: str) -> Iterator[None]:
    """For the block in which a network is built from weights and given them."""
    try:
        yield
    except ChangenError:
        raise
    except (KeyError, RuntimeError, ValueError, TypeError) as error:
        raise ChangenError(
            f"{name} is not a checkpoint of SAM or SAM 2, such as facebook/sam-vit-base or "
            f"sam2.1_hiera_tiny.pt. What does not fit: {first_line(error)}"
        ) from error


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
