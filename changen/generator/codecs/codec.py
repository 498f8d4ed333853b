"""One interface to the autoencoders that carry images to latents and back."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import diffusers
import torch
from torch import Tensor

from changen.common.devices import autocasts_to_bf16, computing_in
from changen.common.errors import ChangenError, first_line, require_choice
from changen.common.processes.threads import BUILDING
from changen.generator.patch_autoencoder import PatchAutoencoder

AUTOENCODERS = ("AutoencoderKL", "AutoencoderTiny", PatchAutoencoder.__name__)


def autoencoder_class(name: str) -> Any:
    """diffusers takes seconds to import its own, so they are asked for only when needed."""
    require_choice("autoencoder", name, AUTOENCODERS)
    return PatchAutoencoder if name == PatchAutoencoder.__name__ else getattr(diffusers, name)


def to_pixels(images: Tensor) -> Tensor:
    """8-bit (batch, height, width, 3) to (batch, 3, height, width) in -1..1."""
    return images.permute(0, 3, 1, 2).float() / 127.5 - 1


def to_images(pixels: Tensor) -> Tensor:
    return ((pixels + 1) * 127.5).round().clamp(0, 255).to(torch.uint8).permute(0, 2, 3, 1)


class Codec:
    """Pixels in -1..1 to float32 latents of about unit variance, and back."""

    def __init__(self, autoencoder: Any) -> None:
        self.autoencoder = autoencoder
        self._is_ours = isinstance(autoencoder, PatchAutoencoder)
        self._is_vae = not self._is_ours and isinstance(autoencoder, diffusers.AutoencoderKL)
        config = autoencoder.config
        self.channels: int = config.latent_channels
        self.scale: float = config.get("scaling_factor", 1.0)
        self.shift: float = config.get("shift_factor") or 0.0
        levels = config.get("encoder_block_out_channels") or config.get("block_out_channels")
        self.stride: int = 2 ** (len(levels) - 1) if levels else config.stride

    def encode(self, pixels: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """A VAE gives its mean, or with a generator a draw from its posterior."""
        encoded = self._encoded(pixels)
        if self._is_vae:
            mean, deviation = encoded.mean, encoded.std
            encoded = mean
            if generator is not None:
                noise = torch.randn(mean.shape, generator=generator, device=mean.device)
                encoded = mean + deviation * noise
        elif not self._is_ours:
            encoded = encoded.latents
        return (encoded.float() - self.shift) * self.scale

    def moments(self, pixels: Tensor) -> Tensor:
        """(batch, 2, channels, rows, columns): the mean and deviation of the latent."""
        if not self._is_vae:
            mean = self.encode(pixels)
            return torch.stack([mean, torch.zeros_like(mean)], 1)
        posterior = self._encoded(pixels)
        return torch.stack([posterior.mean - self.shift, posterior.std], 1).float() * self.scale

    def decode(self, latent: Tensor) -> Tensor:
        unscaled = latent / self.scale + self.shift
        with self._computing(latent.device):
            decoded = self.autoencoder.decode(unscaled.to(self.autoencoder.dtype))
        return (decoded if isinstance(decoded, Tensor) else decoded.sample).float()

    def _encoded(self, pixels: Tensor) -> Any:
        """A VAE's posterior is in float32, so that its draws do not depend on the precision."""
        with self._computing(pixels.device):
            encoded = self.autoencoder.encode(pixels.to(self.autoencoder.dtype))
        if not self._is_vae:
            return encoded
        return type(encoded.latent_dist)(encoded.latent_dist.parameters.float())

    def _computing(self, device: torch.device) -> AbstractContextManager[Any]:
        return nullcontext()


class FrozenCodec(Codec):
    """One that is used and not trained. Of the caller's autocast, a VAE follows only bf16.

    In fp16 it can overflow. A fitted codec keeps to fp32: it costs next to nothing, and the 8
    digits of bf16 would show in its pixels.
    """

    def _computing(self, device: torch.device) -> AbstractContextManager[Any]:
        follows = autocasts_to_bf16(device) and not self._is_ours
        return computing_in("bf16" if follows else "fp32", device)


def load_autoencoder(location: str | Path) -> Any:
    """From a folder or a hub id. Only safetensors are read."""
    try:
        name = PatchAutoencoder.load_config(location).get("_class_name")
        if name in AUTOENCODERS:
            with BUILDING:
                return autoencoder_class(name).from_pretrained(
                    location, use_safetensors=True, low_cpu_mem_usage=False
                )
    except (OSError, ValueError) as error:
        raise ChangenError(
            f"The codec '{location}' cannot be loaded: {first_line(error)}\n"
            "Give 'fitted', or the folder or hub id of a diffusers autoencoder in safetensors."
        ) from error
    raise ChangenError(f"The codec '{location}' is a {name}, not one of {', '.join(AUTOENCODERS)}.")
