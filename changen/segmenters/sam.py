"""The paper's segmenter: SAM's automatic masks, from a grid of point prompts."""

import threading
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from changen.errors import ChangenError, require
from changen.segmenters.instances import flatten
from changen.storage import sha256_of
from changen.tiles import Image, Instances

POINTS_PER_SIDE = 32
DECODER_HEADS = 8  # the one size that the weights do not show; all released models share it
_IN_USE = threading.Lock()  # SAM's predictor holds the image that it works on


class SamSegmenter:
    """The model is loaded at first use, so a run on a full cache never loads it."""

    block = 1024

    def __init__(self, checkpoint: Path, points_per_side: int, device: str = "auto") -> None:
        require(checkpoint.is_file(), f"The SAM checkpoint {checkpoint} does not exist.")
        self.checkpoint, self.device = checkpoint, device
        self.record: dict[str, Any] = {
            "name": "sam",
            "points_per_side": points_per_side,
            "sha256": sha256_of(checkpoint),
        }

    def __call__(self, image: Image) -> Instances:
        with _IN_USE:
            masks = [found["segmentation"] for found in self._automatic.generate(image)]
        return flatten(masks, image.shape[:2])

    @cached_property
    def _automatic(self) -> Any:
        from segment_anything import SamAutomaticMaskGenerator

        from changen.hardware import pick_device

        model = load_sam(self.checkpoint).to(pick_device(self.device))
        return SamAutomaticMaskGenerator(model, self.record["points_per_side"])


def load_sam(checkpoint: Path) -> Any:
    """Builds whichever size of SAM the weights are of."""
    from changen.weights import read_state_dict

    weights = read_state_dict(checkpoint)
    try:
        model = _build_like({name: tuple(tensor.shape) for name, tensor in weights.items()})
        model.load_state_dict(weights)
    except (KeyError, RuntimeError, ValueError) as error:
        raise ChangenError(
            f"{checkpoint} is not a checkpoint of segment-anything's SAM, such as "
            f"sam_vit_b_01ec64.pth: {str(error).splitlines()[0]}"
        ) from error
    return model.eval()


def _build_like(shapes: dict[str, tuple[int, ...]]) -> Any:
    from segment_anything import modeling
    from torch import nn

    def count(pattern: str) -> int:
        return sum(pattern.format(number) in shapes for number in range(len(shapes)))

    _, grid, _, width = shapes["image_encoder.pos_embed"]
    patch = shapes["image_encoder.patch_embed.proj.weight"][-1]
    channels = shapes["image_encoder.neck.0.weight"][0]
    # A block's table of relative positions gives its window and the width of a head.
    tables = [
        shapes[f"image_encoder.blocks.{number}.attn.rel_pos_h"]
        for number in range(count("image_encoder.blocks.{}.attn.qkv.weight"))
    ]
    windows = [(rows + 1) // 2 for rows, _ in tables]
    encoder = modeling.ImageEncoderViT(
        img_size=grid * patch,
        patch_size=patch,
        embed_dim=width,
        depth=len(tables),
        num_heads=width // min(head for _, head in tables),
        mlp_ratio=shapes["image_encoder.blocks.0.mlp.lin1.weight"][0] / width,
        out_chans=channels,
        norm_layer=partial(nn.LayerNorm, eps=1e-6),
        use_rel_pos=True,
        window_size=min(windows),
        global_attn_indexes=[number for number, side in enumerate(windows) if side == grid],
    )
    prompts = modeling.PromptEncoder(
        channels,
        (grid, grid),
        (grid * patch, grid * patch),
        shapes["prompt_encoder.mask_downscaling.3.weight"][0],
    )
    transformer = modeling.TwoWayTransformer(
        depth=count("mask_decoder.transformer.layers.{}.norm1.weight"),
        embedding_dim=channels,
        num_heads=DECODER_HEADS,
        mlp_dim=shapes["mask_decoder.transformer.layers.0.mlp.lin1.weight"][0],
    )
    decoder = modeling.MaskDecoder(
        transformer_dim=channels,
        transformer=transformer,
        iou_head_depth=count("mask_decoder.iou_prediction_head.layers.{}.weight"),
        iou_head_hidden_dim=shapes["mask_decoder.iou_prediction_head.layers.0.weight"][0],
    )
    return modeling.Sam(encoder, prompts, decoder)
