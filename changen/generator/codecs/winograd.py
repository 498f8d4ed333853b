"""A VAE's 3 x 3 convolutions by Winograd's method, which needs a fifth of the products."""

from functools import partial

import torch
from torch import Tensor, nn

LEAST_CHANNELS = 32  # with fewer, its transforms cost more than the products that it saves


def use_winograd(codec: nn.Module) -> bool:
    """For inference on a CPU in fp32. Tells whether PyTorch's NNPACK runs on this processor."""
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
