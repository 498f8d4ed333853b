"""A linear layer that takes the quickest kernel at hand."""

import torch
from torch import Tensor, nn

_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


class Linear(nn.Linear):
    """PyTorch gives fp32 products to MKL, which is well behind oneDNN on AMD processors."""

    def forward(self, x: Tensor) -> Tensor:
        if (
            _ONEDNN
            and x.is_cpu
            and not torch.compiler.is_compiling()
            and torch.backends.mkldnn.enabled
            and x.dtype == self.weight.dtype == torch.float32
            and not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))
        ):
            return torch.ops.mkldnn._linear_pointwise(x, self.weight, self.bias, "none", [], "")
        return super().forward(x)
