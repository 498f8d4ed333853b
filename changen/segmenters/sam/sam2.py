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

from changen.common.devices import computing_in
from changen.common.files.weights import renamed
from changen.common.tiles import Image
from changen.segmenters.sam.checkpoints import Checkpoint
from changen.segmenters.sam.decoder import Decoder, Embedding
from changen.segmenters.sam.key_names import SAM2_TRANSFORMER_AS_SAM, read_sam2, refusing_misfits


class Sam2:
    """Wraps transformers' model, which stretches an image to a square."""

    def __init__(self, model: Any, device: torch.device, precision: str = "fp32") -> None:
        self.model, self.device, self.precision = model.to(device), device, precision
        self.input_side: int = model.prompt_encoder.input_image_size
        own, sizes = model.mask_decoder, model.config.mask_decoder_config
        # The two families share this network, so the decoder need know only one class of it.
        transformer = TwoWayTransformer(
            sizes.num_hidden_layers, sizes.hidden_size, sizes.num_attention_heads, sizes.mlp_dim
        ).to(device)
        transformer.load_state_dict(renamed(own.transformer.state_dict(), SAM2_TRANSFORMER_AS_SAM))
        tokens = (own.obj_score_token, own.iou_token, own.mask_tokens)
        self.decoder = Decoder(
            transformer.eval(),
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
        pixels = self.pixels(image)
        with computing_in(self.precision, self.device):
            finest, fine, cells = (one.float() for one in self.model.get_image_embeddings(pixels))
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
    with refusing_misfits(checkpoint.name):
        weights, config = read_sam2(checkpoint)
        model = Sam2Model(Sam2Config(**config))
        model.load_state_dict({key: weights[key] for key in model.state_dict()})
    return model.eval()
