"""DINOv2 as its authors publish it on the hub, in timm's network."""

from pathlib import Path
from typing import Any

import timm
import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor

DINOV2 = {f"dinov2-{size}": f"vit_{size}_patch14_dinov2" for size in ("small", "base", "large")}
TIMM_NAMES = {
    "embeddings.patch_embeddings.projection": "patch_embed.proj",
    "embeddings.position_embeddings": "pos_embed",
    "embeddings.": "",
    "encoder.layer": "blocks",
    "attention.attention": "attn",
    "attention.output.dense": "attn.proj",
    "layer_scale": "ls",
    "lambda1": "gamma",
    "layernorm": "norm",
}


def load_dinov2(name: str, pretrained: bool, file: Path | None = None) -> Any:
    """Gives one map: the last block's tokens, normalised. `.model` gives the class token."""
    any_size = {"dynamic_img_size": True, "dynamic_img_pad": True}
    model = timm.create_model(DINOV2[name], **any_size)
    if pretrained:
        file = file or Path(hf_hub_download(f"facebook/{name}", "model.safetensors"))
        model.load_state_dict(as_timm(load_file(file)))
    return timm.models.FeatureGetterNet(model, out_indices=(-1,), norm=True, prune=False)


def as_timm(published: dict[str, Tensor]) -> dict[str, Tensor]:
    weights = {}
    for key, tensor in published.items():
        for theirs, ours in TIMM_NAMES.items():
            key = key.replace(theirs, ours)
        weights[key] = tensor
    weights.pop("mask_token", None)
    for key in [key for key in weights if ".query." in key]:
        parts = [weights.pop(key.replace("query", part)) for part in ("query", "key", "value")]
        weights[key.replace("query", "qkv")] = torch.cat(parts)
    return weights
