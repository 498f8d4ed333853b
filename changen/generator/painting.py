"""How a model's parts paint a batch."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from changen.common.errors import ChangenError, require, require_choice
from changen.common.tiles import IGNORE
from changen.generator.catalog import (
    PAPER_SAMPLING,
    fast_steps,
    require_as_distilled,
)
from changen.generator.codecs.codec import Codec, FrozenCodec, to_images, to_pixels
from changen.generator.network.equal_parts import shared_context
from changen.generator.network.look import Look
from changen.generator.rsdit import RSDiT
from changen.generator.sampling.objectives import TRAIN_TIMESTEPS, Denoiser, objective_of
from changen.generator.sampling.sampler import FewStepSampler, Sketch, guidance_for, sample

MODEL_FORMAT = 3  # a network is saved in the first format that had all its parts
Generators = torch.Generator | list[torch.Generator] | None


def require_readable(format_version: int, condition_encoding: str) -> None:
    require(
        format_version <= MODEL_FORMAT,
        f"This model is of format {format_version}, and this changen reads up to "
        f"{MODEL_FORMAT}. Upgrade changen.",
    )
    require_choice("condition encoding", condition_encoding, ("one-hot", "ids"))


class Painting:
    """What the diffusers pipeline shares with the bare model that `synth` loads."""

    transformer: RSDiT
    vae: Any
    scheduler: Any
    fast_vae: Any
    config: Mapping[str, Any]  # the model's index

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self.config["classes"])

    @property
    def segmenter(self) -> dict[str, Any] | None:
        return self.config["segmenter"]

    @property
    def defaults(self) -> dict[str, Any]:
        return PAPER_SAMPLING | self.config["defaults"]

    def encode_condition(self, masks: Tensor) -> Tensor:
        """(batch, height, width) ids to the network's input. Ignored pixels are all zero."""
        if self.config["condition_encoding"] == "ids":
            return masks.masked_fill(masks == IGNORE, 0)[:, None].float()
        ids = torch.arange(len(self.classes), device=masks.device)
        return (masks[:, None] == ids[:, None, None]).float()

    @torch.no_grad()
    def paint_batch(
        self,
        images: Tensor | None,
        changed: Tensor | None,
        masks: Tensor,
        generator: Generators,
        fast: bool = False,
        sketched: Tensor | None = None,
        **given: Any,
    ) -> Tensor:
        """Internal. Batches of 8-bit images in and out; here 255 in a mask is always ignore.

        What is `sketched` is painted anew from its own pixels, with `donor_noise` added.
        """
        student, defaults = self.config["student"], self.defaults
        if fast and not student:
            defaults |= {"steps": fast_steps(defaults["steps"])}
        settings = defaults | {key: value for key, value in given.items() if value is not None}
        require(1 <= settings["steps"] <= TRAIN_TIMESTEPS, "steps must be from 1 to 1000.")
        if student:
            require_as_distilled(defaults, settings)
        ratios = np.asarray(settings["guidance_ratio"])
        require(0 <= ratios.min() <= ratios.max() <= 1, "guidance_ratio must be from 0 to 1.")
        codec = FrozenCodec(self.fast_vae if fast and self.fast_vae is not None else self.vae)
        device = self._painting_device
        count, height, width = masks.shape
        token = codec.stride * self.transformer.patch

        def pad(maps: Tensor) -> Tensor:
            return F.pad(maps, (0, -width % token, 0, -height % token), mode="replicate")

        condition = pad(self.encode_condition(masks.to(device, non_blocking=True)))
        size = tuple(side // codec.stride for side in condition.shape[-2:])
        noise = randn_tensor((count, codec.channels, *size), generator, device, torch.float32)

        def cells(pixels: Tensor) -> Tensor:
            return self.changed_cells(pad(pixels.to(device, non_blocking=True)[:, None].float()))

        before = change = unseen = sketch = None
        if images is not None and changed is not None:
            before = codec.encode(pad(to_pixels(images.to(device, non_blocking=True))))
            change = unseen = cells(changed)
            if sketched is not None and sketched.any():
                sketch = Sketch(cells(sketched), settings["donor_noise"])
                unseen = change | sketch.cells
        loose = sketch, changed is not None and changed.is_cpu and not changed.any()
        objective, steps = objective_of(self.scheduler), settings["steps"]
        scale = 1 if student else settings["condition_scale"]
        look = self.look_of(noise, condition, before, unseen)
        shares = self.transformer.reuses_on(device)
        denoise, with_cfg = self.denoisers(condition, size, scale, shares, look)
        fills_holes = self.transformer.fills_holes
        if student:
            schedule = objective.schedule(student["teacher_steps"])
            guidance = guidance_for(schedule, before, change, ratios, *loose)
            latent = FewStepSampler(schedule, steps, device, fills_holes).sample(
                denoise, noise, guidance
            )
        else:
            manner = with_cfg, fast, fills_holes, *loose
            latent = sample(denoise, objective, noise, steps, before, change, ratios, *manner)
        pixels = codec.decode(latent)[..., :height, :width]
        if not pixels.isfinite().all():
            raise ChangenError(
                "The model yields NaN. Its weights are damaged, or it overflows in this precision."
            )
        return to_images(pixels).cpu()

    def changed_cells(self, change: Tensor) -> Tensor:
        """From (batch, 1, height, width): the latent's cells that it or its margin touches."""
        margin, stride = self.defaults["margin"], Codec(self.vae).stride
        return F.max_pool2d(F.pad(change, [margin] * 4), stride + 2 * margin, stride) > 0

    def look_of(
        self,
        noise: Tensor,
        condition: Tensor,
        before: Tensor | None = None,
        change: Tensor | None = None,
    ) -> Look | None:
        """Internal. That of the unchanged cells, and a stored one for what they do not show."""
        if (reader := self.transformer.look_reader) is None:
            return None
        if before is None or change is None:
            return reader.drawn(noise)
        return reader.measure(before, ~change, condition, reader.drawn(noise))

    def denoisers(
        self,
        condition: Tensor,
        size: tuple[int, ...],
        scale: float,
        shares: bool = True,
        look: Look | None = None,
    ) -> tuple[Denoiser, Denoiser | None]:
        """Internal. The network under the condition; and under classifier-free guidance.

        With `shares`, equal tokens are modulated once. Finding them waits for the device.
        """
        network, dtype = self.transformer, self.transformer.dtype

        def under(maps: Tensor) -> Denoiser:
            @cache  # a batch in which nothing changes never asks
            def given() -> tuple[Any, ...]:
                embedding = network.embed_condition(maps.to(dtype), size)
                embedding = embedding.expand(len(condition), -1, -1, -1)
                shared = shared_context(embedding) if shares else None
                return embedding, shared, network.cues(look, maps, size)

            return lambda x, time: network.denoise(x.to(dtype), time, *given()).float()

        conditioned = under(condition)
        if scale == 1:
            return conditioned, None
        free = under(torch.zeros_like(condition[:1]))
        return conditioned, lambda *inputs: torch.lerp(free(*inputs), conditioned(*inputs), scale)

    @property
    def _painting_device(self) -> torch.device:
        return self.transformer.device
