"""A linear autoencoder that is fitted to the training images in seconds."""

import torch
import torch.nn.functional as F
from diffusers.configuration_utils import ConfigMixin, register_to_config
from diffusers.models.modeling_utils import ModelMixin
from torch import Tensor, nn

RIDGE = 1e-6


class PatchAutoencoder(ModelMixin, ConfigMixin):
    """Encodes each patch by its principal components, and decodes it from 3 x 3 neighbours.

    The neighbours let the decoder smooth the patch borders, which a detector would learn.
    """

    @register_to_config
    def __init__(self, latent_channels: int = 8, stride: int = 4) -> None:
        super().__init__()
        self.stride = stride
        self.encoder = nn.Conv2d(3, latent_channels, stride, stride=stride)
        self.decoder = nn.Conv2d(
            latent_channels, 3 * stride**2, 3, padding=1, padding_mode="replicate"
        )

    def encode(self, pixels: Tensor) -> Tensor:
        return self.encoder(pixels)

    def decode(self, latent: Tensor) -> Tensor:
        return F.pixel_shuffle(self.decoder(latent), self.stride)

    @torch.no_grad()
    def fit(self, pixels: Tensor) -> "PatchAutoencoder":
        """Fits to images of (count, 3, height, width) in -1..1, in closed form."""
        patches = _rows(F.pixel_unshuffle(pixels, self.stride))
        self._fit_encoder(patches)
        padded = F.pad(self.encode(pixels), (1, 1, 1, 1), mode="replicate")
        inputs = F.pad(_rows(F.unfold(padded, 3)), (0, 1), value=1.0)
        gram = inputs.T @ inputs + RIDGE * len(inputs) * torch.eye(inputs.shape[1])
        solution = torch.linalg.solve(gram, inputs.T @ patches)
        weights = solution[:-1].T.reshape(self.decoder.weight.shape)
        self.decoder.load_state_dict({"weight": weights, "bias": solution[-1]})
        return self

    def _fit_encoder(self, patches: Tensor) -> None:
        channels = self.encoder.out_channels
        variances, directions = torch.linalg.eigh(torch.cov(patches.T))
        deviations = variances.flip(0)[:channels].clamp_min(RIDGE).sqrt()
        # Half-way whitening: texture survives the noise, yet brightness is still decided first.
        gains = (deviations * deviations.mean()).rsqrt()
        weights = directions.flip(1)[:, :channels].T * gains[:, None]
        self.encoder.load_state_dict(
            {
                "weight": weights.reshape(self.encoder.weight.shape),
                "bias": -weights @ patches.mean(0),
            }
        )


def _rows(maps: Tensor) -> Tensor:
    return maps.movedim(1, -1).flatten(0, -2).double()
