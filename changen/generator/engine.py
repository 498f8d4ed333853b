"""A pipeline made ready for long runs on one device."""

import logging
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from changen.common.devices import DTYPES, computing_in, pick_precision, tf32_products
from changen.common.errors import ChangenError
from changen.generator.painting import Painting
from changen.generator.patch_autoencoder import PatchAutoencoder

log = logging.getLogger(__name__)

Batch = NDArray[Any]

# A CPU is fastest while a batch stays in its cache; a GPU needs far more to be busy.
CPU_BATCH_PIXELS, GPU_BATCH_PIXELS = 256 * 256, 32 * 256 * 256
LEAST_CHANNELS = 32  # with fewer, its transforms cost more than the products that it saves


def usual_batch_size(device: torch.device, size: int) -> int:
    pixels = CPU_BATCH_PIXELS if device.type == "cpu" else GPU_BATCH_PIXELS
    return max(1, min(pixels // size**2, 64))


class Engine:
    """Takes the pipeline over: its weights are moved, and cast to the precision."""

    def __init__(
        self,
        pipeline: Painting,
        device: torch.device,
        precision: str = "auto",
        attention: str = "torch",
        compiled: bool = False,
    ) -> None:
        self.pipeline, self.device = pipeline, device
        self.precision = pick_precision(precision, device)
        self.most_images: int | None = None  # set once memory has run out
        network: Any = pipeline.transformer
        for part in filter(None, (network, pipeline.vae, pipeline.fast_vae)):
            part.to(device)
        network.use_attention(attention)
        _cast_layers(network, DTYPES.get(self.precision, torch.float32))
        for codec in (pipeline.vae, pipeline.fast_vae):
            # A linear codec has nothing to gain, and stored sets keep their very bytes.
            if codec is None or isinstance(codec, PatchAutoencoder):
                continue
            if self.precision == "bf16":
                _cast_layers(codec, torch.bfloat16)
            if self.precision == "bf16" or not (device.type == "cpu" and use_winograd(codec)):
                codec.to(memory_format=torch.channels_last)
        if compiled:
            for block in network.blocks:
                block.compile_fixed_part()

    def paint(
        self,
        images: Batch | None,
        masks: Batch,
        change: Batch | None,
        noise: list[torch.Generator] | None = None,
        **sampling: Any,
    ) -> Batch:
        """In smaller parts from the moment that the device's memory runs out."""
        ratios, sketched = (sampling.pop(name, None) for name in ("guidance_ratio", "sketched"))
        parts, done = [], 0
        while done < len(masks):
            part = slice(done, done + (self.most_images or len(masks)))
            generators = noise and noise[part]
            states = [generator.get_state() for generator in generators or ()]
            before, changed = (None if one is None else one[part] for one in (images, change))
            ratio = ratios[part] if isinstance(ratios, list) else ratios
            if sketched is not None:
                sampling["sketched"] = self._staged(sketched[part])
            try:
                parts.append(
                    self._run(
                        before, changed, masks[part], generators, guidance_ratio=ratio, **sampling
                    )
                )
            except torch.OutOfMemoryError as error:
                self._halve(len(masks[part]), error)
                for generator, state in zip(generators or (), states, strict=True):
                    generator.set_state(state)
            else:
                done += len(parts[-1])
        return np.concatenate(parts)

    def _run(self, images: Any, change: Any, masks: Any, noise: Any, **sampling: Any) -> Batch:
        before, changed = (None if one is None else self._staged(one) for one in (images, change))
        products = tf32_products() if self.precision == "tf32" else nullcontext()
        with products, computing_in(self.precision, self.device):
            painted = self.pipeline.paint_batch(
                before, changed, self._staged(masks), noise, **sampling
            )
        return painted.numpy()

    def _staged(self, batch: Batch) -> Tensor:
        tensor = torch.from_numpy(batch)
        return tensor.pin_memory() if self.device.type == "cuda" else tensor

    def _halve(self, tried: int, error: Exception) -> None:
        if tried == 1:
            raise ChangenError(
                f"{self.device} has too little memory for one image. Lower --size."
            ) from error
        self.most_images = tried // 2
        log.warning("%s ran out of memory. Batches now hold %d.", self.device, self.most_images)


def _cast_layers(network: nn.Module, dtype: torch.dtype) -> None:
    """Autocast would do it anew for every batch."""
    for layer in network.modules():
        if isinstance(layer, nn.Linear | nn.Conv2d):
            layer.to(dtype)


def use_winograd(codec: nn.Module) -> bool:
    """Winograd's 3 x 3 convolutions need a fifth of the products. They suit a CPU in fp32.

    Tells whether PyTorch's NNPACK runs on this processor.
    """
    if not torch.backends.nnpack.is_available():
        return False
    for layer in codec.modules():
        if isinstance(layer, nn.Conv2d) and _fits(layer):
            vars(layer)["forward"] = partial(_convolve, layer)
    return True


def _fits(layer: nn.Conv2d) -> bool:
    shape = layer.kernel_size, layer.stride, layer.padding, layer.dilation
    return (
        shape == ((3, 3), (1, 1), (1, 1), (1, 1))
        and (layer.groups, layer.padding_mode) == (1, "zeros")
        and min(layer.in_channels, layer.out_channels) >= LEAST_CHANNELS
    )


def _convolve(layer: nn.Conv2d, maps: Tensor) -> Tensor:
    if torch.is_grad_enabled() or not maps.is_cpu or maps.dtype != torch.float32:
        return nn.Conv2d.forward(layer, maps)
    # Image by image: for a batch, NNPACK takes another method, which holds far more memory.
    results = [
        torch._nnpack_spatial_convolution(one.contiguous(), layer.weight, layer.bias, 1)
        for one in maps.split(1)
    ]
    return results[0] if len(results) == 1 else torch.cat(results)
