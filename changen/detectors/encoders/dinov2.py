"""DINOv2 as its authors publish it on the hub, in timm's network.

transformers has it too, but renames its weights between releases, and detectors store them.
"""

from pathlib import Path
from typing import Any, cast

import timm
import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from timm.layers import resample_abs_pos_embed
from torch import Tensor, nn

from changen.common.files.weights import renamed

PATCH = 14
DINOV2 = {f"dinov2-{size}": f"vit_{size}_patch14_dinov2" for size in ("small", "base", "large")}
TIMM_NAMES = {
    r"embeddings\.patch_embeddings\.projection": "patch_embed.proj",
    r"embeddings\.position_embeddings": "pos_embed",
    r"embeddings\.": "",
    r"encoder\.layer": "blocks",
    r"attention\.attention": "attn",
    r"attention\.output\.dense": "attn.proj",
    "layer_scale": "ls",
    "lambda1": "gamma",
    "layernorm": "norm",
}


class Dinov2(nn.Module):
    """Gives one map: the last block's tokens, normalised."""

    def __init__(self, name: str, pretrained: bool, file: Path | None = None) -> None:
        super().__init__()
        self.model: Any = timm.create_model(
            DINOV2[name], dynamic_img_size=True, dynamic_img_pad=True
        )
        self.stride = PATCH
        self.channels = cast(int, self.model.num_features)
        if pretrained:
            file = file or Path(hf_hub_download(f"facebook/{name}", "model.safetensors"))
            self.model.load_state_dict(as_timm(load_file(file)))

    def forward(self, pixels: Tensor) -> list[Tensor]:
        return [self.class_token_and_map(pixels)[1]]

    def positions(self, rows: int, columns: int) -> Tensor:
        """timm's own pass antialiases these, and so gives other features than DINOv2's."""
        return resample_abs_pos_embed(self.model.pos_embed, [rows, columns], antialias=False)

    def class_token_and_map(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        model = self.model
        cells = model.patch_embed(pixels)
        grid = cells.shape[1:3]
        tokens = torch.cat([model.cls_token.expand(cells.shape[0], -1, -1), cells.flatten(1, 2)], 1)
        tokens = model.norm(model.blocks(tokens + self.positions(*grid)))
        return tokens[:, 0], tokens[:, 1:].mT.unflatten(2, grid)


def as_timm(published: dict[str, Tensor]) -> dict[str, Tensor]:
    weights = renamed(published, TIMM_NAMES)
    weights.pop("mask_token", None)
    for key in [key for key in weights if ".query." in key]:
        parts = [weights.pop(key.replace("query", part)) for part in ("query", "key", "value")]
        weights[key.replace("query", "qkv")] = torch.cat(parts)
    return weights
