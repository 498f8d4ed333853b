"""One interface to the autoencoders that carry images to latents and back."""

from pathlib import Path
from typing import Any

import torch
from diffusers import AutoencoderKL, AutoencoderTiny
from torch import Tensor

from changen.common.errors import ChangenError
from changen.common.processes.building import BUILDING
from changen.generator.codecs.patch_autoencoder import PatchAutoencoder

AUTOENCODERS: dict[str, Any] = {
    kind.__name__: kind for kind in (AutoencoderKL, AutoencoderTiny, PatchAutoencoder)
}


def to_pixels(images: Tensor) -> Tensor:
    """8-bit (batch, height, width, 3) to (batch, 3, height, width) in -1..1."""
    return images.permute(0, 3, 1, 2).float() / 127.5 - 1


def to_images(pixels: Tensor) -> Tensor:
    return ((pixels + 1) * 127.5).round().clamp(0, 255).to(torch.uint8).permute(0, 2, 3, 1)


class Codec:
    """Pixels in -1..1 to float32 latents of about unit variance, and back."""

    def __init__(self, autoencoder: Any) -> None:
        self.autoencoder = autoencoder
        config = autoencoder.config
        self.channels: int = config.latent_channels
        self.scale: float = config.get("scaling_factor", 1.0)
        self.shift: float = config.get("shift_factor") or 0.0
        levels = config.get("encoder_block_out_channels") or config.get("block_out_channels")
        self.stride: int = 2 ** (len(levels) - 1) if levels else config.stride

    def encode(self, pixels: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """A VAE gives its mean, or with a generator a draw from its posterior."""
        encoded = self.autoencoder.encode(pixels.to(self.autoencoder.dtype))
        if isinstance(self.autoencoder, AutoencoderKL):
            posterior = encoded.latent_dist
            encoded = posterior.mode() if generator is None else posterior.sample(generator)
        elif isinstance(self.autoencoder, AutoencoderTiny):
            encoded = encoded.latents
        return (encoded.float() - self.shift) * self.scale

    def moments(self, pixels: Tensor) -> Tensor:
        """(batch, 2, channels, rows, columns): the mean and deviation of the latent."""
        if not isinstance(self.autoencoder, AutoencoderKL):
            mean = self.encode(pixels)
            return torch.stack([mean, torch.zeros_like(mean)], 1)
        posterior = self.autoencoder.encode(pixels.to(self.autoencoder.dtype)).latent_dist
        return torch.stack([posterior.mean - self.shift, posterior.std], 1).float() * self.scale

    def decode(self, latent: Tensor) -> Tensor:
        unscaled = latent / self.scale + self.shift
        decoded = self.autoencoder.decode(unscaled.to(self.autoencoder.dtype))
        return (decoded if isinstance(decoded, Tensor) else decoded.sample).float()


def load_autoencoder(location: str | Path) -> Any:
    """From a folder or a hub id. Only safetensors are read."""
    try:
        name = AutoencoderKL.load_config(location).get("_class_name")
        if name in AUTOENCODERS:
            with BUILDING:
                return AUTOENCODERS[name].from_pretrained(
                    location, use_safetensors=True, low_cpu_mem_usage=False
                )
    except (OSError, ValueError) as error:
        raise ChangenError(
            f"The codec '{location}' cannot be loaded: {str(error).splitlines()[0]}\n"
            "Give 'fitted', or the folder or hub id of a diffusers autoencoder in safetensors."
        ) from error
    raise ChangenError(f"The codec '{location}' is a {name}, not one of {', '.join(AUTOENCODERS)}.")
