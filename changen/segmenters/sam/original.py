"""The paper's segmenter: SAM's automatic masks, from a grid of point prompts."""

import threading
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from changen.errors import ChangenError, require
from changen.segmenters.instances import flatten
from changen.storage import sha256_of
from changen.tiles import Image, Instances

POINTS_PER_SIDE = 32
DECODER_HEADS = 8  # the one size that the weights do not show; all released models share it
ENCODER_PREFIX = "image_encoder."
_IN_USE = threading.Lock()  # SAM's predictor holds the image that it works on

Shapes = dict[str, tuple[int, ...]]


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
    return _load(checkpoint, _sam_like, "")


def load_image_encoder(checkpoint: Path) -> Any:
    """From SAM's checkpoint, or from the weights of a detector that is built on it."""
    return _load(checkpoint, _encoder_like, ENCODER_PREFIX)


def _load(checkpoint: Path, build: Callable[[Shapes], Any], prefix: str) -> Any:
    from changen.weights import read_state_dict

    weights = read_state_dict(checkpoint)
    if prefix:
        weights = {key.partition(prefix)[2]: one for key, one in weights.items() if prefix in key}
    try:
        model = build({prefix + key: tuple(tensor.shape) for key, tensor in weights.items()})
        model.load_state_dict(weights)
    except (KeyError, RuntimeError, ValueError) as error:
        raise ChangenError(
            f"{checkpoint} is not a checkpoint of segment-anything's SAM, such as "
            f"sam_vit_b_01ec64.pth: {str(error).splitlines()[0]}"
        ) from error
    return model.eval()


def _count(shapes: Shapes, pattern: str) -> int:
    return sum(pattern.format(number) in shapes for number in range(len(shapes)))


def _encoder_like(shapes: Shapes) -> Any:
    from segment_anything import modeling
    from torch import nn

    _, grid, _, width = shapes["image_encoder.pos_embed"]
    patch = shapes["image_encoder.patch_embed.proj.weight"][-1]
    # A block's table of relative positions gives its window and the width of a head.
    tables = [
        shapes[f"image_encoder.blocks.{number}.attn.rel_pos_h"]
        for number in range(_count(shapes, "image_encoder.blocks.{}.attn.qkv.weight"))
    ]
    windows = [(rows + 1) // 2 for rows, _ in tables]
    return modeling.ImageEncoderViT(
        img_size=grid * patch,
        patch_size=patch,
        embed_dim=width,
        depth=len(tables),
        num_heads=width // min(head for _, head in tables),
        mlp_ratio=shapes["image_encoder.blocks.0.mlp.lin1.weight"][0] / width,
        out_chans=shapes["image_encoder.neck.0.weight"][0],
        norm_layer=partial(nn.LayerNorm, eps=1e-6),
        use_rel_pos=True,
        window_size=min(windows),
        global_attn_indexes=[number for number, side in enumerate(windows) if side == grid],
    )


def _sam_like(shapes: Shapes) -> Any:
    from segment_anything import modeling

    encoder, count = _encoder_like(shapes), partial(_count, shapes)
    grid, channels = encoder.pos_embed.shape[1], encoder.neck[0].out_channels
    prompts = modeling.PromptEncoder(
        channels,
        (grid, grid),
        (encoder.img_size, encoder.img_size),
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
