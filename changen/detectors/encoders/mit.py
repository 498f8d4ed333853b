"""SegFormer's encoders, MiT-B0 to B5, as their authors publish them on the hub, in timm's network.

timm has no MiT, but its PVTv2 is the same network with other sizes.
"""

from pathlib import Path
from typing import Any

import timm
import torch
from huggingface_hub import hf_hub_download
from torch import Tensor

from changen.common.files.weights import read_state_dict, renamed

MIT_IN_TIMM = "pvt_v2_b1"
DEPTHS = ((2, 2, 2, 2), (2, 2, 2, 2), (3, 4, 6, 3), (3, 4, 18, 3), (3, 8, 27, 3), (3, 6, 40, 3))
MIT: dict[str, dict[str, Any]] = {
    f"mit-b{size}": {
        "embed_dims": (64, 128, 320, 512) if size else (32, 64, 160, 256),
        "depths": depths,
        "mlp_ratios": (4, 4, 4, 4),
    }
    for size, depths in enumerate(DEPTHS)
}
TIMM_NAMES = {
    r"^(segformer\.)?encoder\.": "",
    r"^patch_embeddings\.0": "patch_embed",
    r"^patch_embeddings\.(\d)": r"stages_\1.downsample",
    r"^block\.(\d)": r"stages_\1.blocks",
    r"^layer_norm\.(\d)": r"stages_\1.norm",
    r"layer_norm_?": "norm",
    r"attention\.self": "attn",
    r"attention\.output\.dense": "attn.proj",
    r"\.query\.": ".q.",
    r"dwconv\.dwconv": "dwconv",
    r"dense(\d)": r"fc\1",
}


def mit_name(name: str) -> str | None:
    """The key in `MIT`, also from the hub's id or from `mit_b1`."""
    key = name.lower().removeprefix("nvidia/").replace("_", "-")
    return key if key in MIT else None


def create_mit(name: str, pretrained: bool, file: Path | None, levels: int | None) -> Any:
    """timm's feature extractor. A `file` is one that transformers saved."""
    kept = tuple(range(levels or 4))
    model = timm.create_model(MIT_IN_TIMM, features_only=True, out_indices=kept, **MIT[name])
    if pretrained:
        file = file or Path(hf_hub_download(f"nvidia/{name}", "pytorch_model.bin"))
        weights = as_timm(read_state_dict(file))
        model.load_state_dict({key: weights[key] for key in model.state_dict()})
    return model


def as_timm(published: dict[str, Tensor]) -> dict[str, Tensor]:
    weights = renamed(published, TIMM_NAMES)
    for key in [key for key in weights if ".key." in key]:
        parts = [weights.pop(key.replace("key", part)) for part in ("key", "value")]
        weights[key.replace("key", "kv")] = torch.cat(parts)
    return weights
