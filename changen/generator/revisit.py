"""An RS-DiT that has learned from real revisits: given one date and its objects, it paints another.

It diffuses the difference between the two latents, so the place stays and only the day is drawn:
shadows, lean, crowns, lawns and cars. A cast over the whole image is not its work.
"""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from changen.common.processes.threads import BUILDING
from changen.generator.catalog import BUNDLED_REVISIT
from changen.generator.codecs.codec import FrozenCodec, load_autoencoder, to_images, to_pixels
from changen.generator.rsdit import RSDiT
from changen.generator.sampling.objectives import Denoiser, RectifiedFlow
from changen.generator.sampling.sampler import sample

GAIN = 2.0  # gives the difference of two latents about unit variance
STEPS = 3
SUN_SPREAD = 1.5  # of the suns that are drawn; real ones have about 1
# The blur of a slope in pixels, and what brings real suns to unit variance.
SLOPES = ((3.0, 0.6), (2.0, 0.8))


class RevisitNetwork(nn.Module):
    """A *sun* says toward which side objects, and all that is bright, are lit more than before.

    It is measured in training and drawn in painting, so that all shadows of a date fall one way.
    """

    def __init__(self, transformer: RSDiT, autoencoder: nn.Module) -> None:
        super().__init__()
        self.transformer, self.vae = transformer, autoencoder.requires_grad_(False)
        self.codec, self.objective = FrozenCodec(autoencoder), RectifiedFlow()

    @classmethod
    def load(cls, folder: Path = BUNDLED_REVISIT) -> "RevisitNetwork":
        with BUILDING:
            transformer = RSDiT.from_pretrained(folder / "transformer", use_safetensors=True)
        return cls(transformer, load_autoencoder(folder / "vae")).eval()

    def forward(
        self, images: Tensor, objects: Tensor, revisits: Tensor, generator: torch.Generator
    ) -> Tensor:
        """The loss of each latent element. Images are 8-bit, and `objects` is boolean."""
        pixels, wanted = to_pixels(images), to_pixels(revisits)
        slopes, latent = _slopes(pixels, objects), self.codec.encode(pixels)
        lit = (wanted - pixels).mean(1, keepdim=True)
        # A least-squares fit for each slope, drawn toward 0 where there is little of it.
        sun = (slopes * lit).mean((2, 3)) / (slopes.square().mean((2, 3)) + 2e-5)
        difference = GAIN * (self.codec.encode(wanted) - latent)
        denoise = self._denoiser(latent, objects, slopes * sun[..., None, None])
        return self.objective.loss(denoise, difference, generator)

    @torch.no_grad()
    def paint(self, images: Tensor, objects: Tensor, noise: list[torch.Generator]) -> Tensor:
        """Of any size. Each image has its own source of noise, on the CPU."""
        height, width = objects.shape[1:]
        token = self.codec.stride * self.transformer.patch
        margins = 0, -width % token, 0, -height % token
        pixels = F.pad(to_pixels(images), margins, mode="replicate")
        objects = F.pad(objects.float(), margins)
        latent = self.codec.encode(pixels)
        sun, start = (
            torch.stack([torch.randn(shape, generator=one) for one in noise]).to(latent.device)
            for shape in ((4, 1, 1), latent.shape[1:])
        )
        lighting = _slopes(pixels, objects) * sun * SUN_SPREAD
        # So small a network also blurs whatever might have moved. It does so alike for opposite
        # suns and noises, so half of their difference is the day alone.
        one, opposite = (
            sample(
                self._denoiser(latent, objects, sign * lighting),
                self.objective,
                sign * start,
                STEPS,
            )
            for sign in (1, -1)
        )
        painted = self.codec.decode(latent + (one - opposite) / (2 * GAIN))
        return to_images(painted[..., :height, :width])

    def _denoiser(self, latent: Tensor, objects: Tensor, lighting: Tensor) -> Denoiser:
        objects, network = objects[:, None].float(), self.transformer
        lit = 8 * lighting.unflatten(1, (2, 2)).sum(2)
        embedding = network.embed_condition(torch.cat([objects, lit], 1), latent.shape[2:])
        guide = torch.cat([latent, F.avg_pool2d(objects, self.codec.stride)], 1)
        return lambda x, time: network.denoise(torch.cat([x, guide], 1), time, embedding).float()


def _slopes(pixels: Tensor, objects: Tensor) -> Tensor:
    """(batch, 4, height, width): down and across, of the objects and of the brightness."""
    slopes = []
    with torch.autocast(pixels.device.type, enabled=False):
        for plane, (blur, scale) in zip((objects.float(), pixels.mean(1)), SLOPES, strict=True):
            places = torch.arange(-2 * blur, 2 * blur + 1, device=plane.device)
            bell = (-((places / blur) ** 2) / 2).softmax(0)
            padded = F.pad(plane[:, None], [len(bell) // 2] * 4, mode="replicate")[:, 0]
            smooth = (padded.unfold(1, len(bell), 1) @ bell).unfold(2, len(bell), 1) @ bell
            slopes += [scale * one for one in torch.gradient(smooth, dim=(1, 2))]
    return torch.stack(slopes, 1)
