"""A linear autoencoder that is fitted in seconds, and whose decoder can learn more later.

Stored model folders name this module, so it must not move.
"""

import torch
import torch.nn.functional as F
from diffusers.configuration_utils import ConfigMixin, register_to_config
from diffusers.models.modeling_utils import ModelMixin
from torch import Tensor, nn

RIDGE = 1e-6


class PatchAutoencoder(ModelMixin, ConfigMixin):
    """Encodes each patch by its principal components, and decodes it from 3 x 3 neighbours.

    The neighbours let the decoder smooth the patch borders, which a detector would learn. With
    `blocks`, a convolutional refiner of `width` adds the detail that the components lack. It works
    on the latent's grid, which costs a fraction of a decoder that works on pixels.
    """

    @register_to_config
    def __init__(
        self, latent_channels: int = 8, stride: int = 4, width: int = 0, blocks: int = 0
    ) -> None:
        super().__init__()
        self.stride = stride
        self.encoder = nn.Conv2d(3, latent_channels, stride, stride=stride)
        self.decoder = nn.Conv2d(
            latent_channels, 3 * stride**2, 3, padding=1, padding_mode="replicate"
        )
        self.refiner = _refiner(latent_channels, width, blocks, 3 * stride**2) if blocks else None

    def encode(self, pixels: Tensor) -> Tensor:
        return self.encoder(pixels)

    def decode(self, latent: Tensor) -> Tensor:
        patches = self.decoder(latent)
        if self.refiner is not None:
            patches = patches + self.refiner(latent.contiguous(memory_format=torch.channels_last))
        return F.pixel_shuffle(patches, self.stride)

    @torch.no_grad()
    def fit(self, pixels: Tensor, narrower: "PatchAutoencoder | None" = None) -> "PatchAutoencoder":
        """Fits to images of (count, 3, height, width) in -1..1, in closed form.

        The channels of `narrower` come first and stay as they are, for a network that knows them.
        """
        patches = _rows(F.pixel_unshuffle(pixels, self.stride))
        if narrower is None:
            self._fit_encoder(patches)
        else:
            self._widen_encoder(patches, narrower.encoder)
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

    def _widen_encoder(self, patches: Tensor, kept: nn.Conv2d) -> None:
        """Adds the principal components of what the kept filters miss."""
        filters = kept.weight.flatten(1).double()
        lacking = patches - patches @ torch.linalg.pinv(filters) @ filters
        variances, directions = torch.linalg.eigh(torch.cov(lacking.T))
        added = self.encoder.out_channels - len(filters)
        deviations = variances.flip(0)[:added].clamp_min(RIDGE).sqrt()
        # The same half-way whitening, in which a channel's deviation times its gain's is constant.
        gains = filters.norm(dim=1)
        level = ((patches @ filters.T).std(0) * gains).median().clamp_min(RIDGE)
        weights = directions.flip(1)[:, :added].T * (level / deviations).sqrt()[:, None]
        assert kept.bias is not None
        self.encoder.load_state_dict(
            {
                "weight": torch.cat([filters, weights]).reshape(self.encoder.weight.shape),
                "bias": torch.cat([kept.bias, -weights @ patches.mean(0)]),
            }
        )


class Residual(nn.Sequential):
    def __init__(self, width: int) -> None:
        first, second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        super().__init__(first, nn.SiLU(), second)

    def forward(self, features: Tensor) -> Tensor:
        return features + super().forward(features)


def _refiner(channels: int, width: int, blocks: int, outputs: int) -> nn.Module:
    """It adds nothing at first."""
    last = nn.Conv2d(width, outputs, 1, bias=False)
    nn.init.zeros_(last.weight)
    first = nn.Conv2d(channels, width, 3, padding=1, padding_mode="replicate")
    return nn.Sequential(first, *(Residual(width) for _ in range(blocks)), last)


def _rows(maps: Tensor) -> Tensor:
    return maps.movedim(1, -1).flatten(0, -2).double()
