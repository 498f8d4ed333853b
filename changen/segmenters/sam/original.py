"""The first SAM, in its makers' classes, from their file or from transformers' folder."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from segment_anything import SamPredictor, modeling
from torch import Tensor, nn

from changen.common.devices import computing_in
from changen.common.files.weights import read_state_dict, renamed
from changen.common.tiles import Image
from changen.segmenters.sam.checkpoints import Checkpoint
from changen.segmenters.sam.decoder import Decoder, Embedding
from changen.segmenters.sam.key_names import HUB_SAM_AS_ORIGINAL, refusing_misfits

DECODER_HEADS = 8  # the one size that the weights do not show; all released models share it
ENCODER_PREFIX = "image_encoder."

Shapes = dict[str, tuple[int, ...]]


class InPrecision(nn.Module):
    """An image encoder that computes in `precision`, and gives float32."""

    def __init__(self, encoder: Any, precision: str) -> None:
        super().__init__()
        self.encoder, self.precision, self.img_size = encoder, precision, encoder.img_size

    def forward(self, pixels: Tensor) -> Tensor:
        with computing_in(self.precision, pixels.device):
            return self.encoder(pixels).float()


class OriginalSam:
    """Wraps segment-anything's model, which keeps an image's proportions and pads it."""

    def __init__(self, model: Any, device: torch.device, precision: str = "fp32") -> None:
        self.model, self.device, self.precision = model.to(device), device, precision
        self._encoder = InPrecision(model.image_encoder, precision)
        self.input_side: int = model.image_encoder.img_size
        self._resize = SamPredictor(model).transform
        own = model.mask_decoder
        first, norm, _, second, _ = own.output_upscaling
        self.decoder = Decoder(
            own.transformer,
            torch.cat([own.iou_token.weight, own.mask_tokens.weight]).detach(),
            (first, second),
            norm,
            own.output_hypernetworks_mlps,
            own.iou_prediction_head,
        )

    def extent(self, image: Image) -> tuple[float, float]:
        height, width = image.shape[:2]
        return width / max(height, width), height / max(height, width)

    def embed(self, image: Image) -> Embedding:
        pixels = torch.from_numpy(self._resize.apply_image(image)).to(self.device)
        cells = self._encoder(self.model.preprocess(pixels.permute(2, 0, 1)[None]))
        prompts = self.model.prompt_encoder
        return Embedding.of(cells, prompts.no_mask_embed.weight, prompts.get_dense_pe())

    def prompts(self, points: Tensor) -> Tensor:
        clicks = points[:, None] * self.input_side, points.new_ones(len(points), 1)
        return self.model.prompt_encoder(clicks, None, None)[0]


def load_original(checkpoint: Checkpoint) -> Any:
    """Builds whichever size of SAM the weights are of."""
    return _load(checkpoint, sam_like, "")


def load_image_encoder(checkpoint: Checkpoint) -> Any:
    """From SAM's checkpoint, or from the weights of a detector that is built on it."""
    return _load(checkpoint, _encoder_like, ENCODER_PREFIX)


def _load(checkpoint: Checkpoint, build: Callable[[Shapes], Any], prefix: str) -> Any:
    weights = read_state_dict(checkpoint.weights)
    if "vision_encoder.pos_embed" in weights:
        weights = renamed(weights, HUB_SAM_AS_ORIGINAL)
    if prefix:
        weights = {key.partition(prefix)[2]: one for key, one in weights.items() if prefix in key}
    with refusing_misfits(checkpoint.name):
        model = build({prefix + key: tuple(tensor.shape) for key, tensor in weights.items()})
        model.load_state_dict(weights)
    return model.eval()


def _count(shapes: Shapes, pattern: str) -> int:
    return sum(pattern.format(number) in shapes for number in range(len(shapes)))


def _encoder_like(shapes: Shapes) -> Any:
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


def sam_like(shapes: Shapes) -> Any:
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
