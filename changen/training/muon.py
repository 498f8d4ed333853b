"""Muon (Jordan et al.), for hardware without bf16.

PyTorch's own always orthogonalises in bf16, whose emulation takes most of a training step.
"""

from typing import Any

import torch
from torch import Tensor


class SinglePrecisionMuon(torch.optim.Muon):
    """The state and settings are those of `torch.optim.Muon`, with its `match_rms_adamw` rate."""

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            rate, momentum = group["lr"], group["momentum"]
            for weights in (one for one in group["params"] if one.grad is not None):
                trend = self.state[weights].setdefault("momentum_buffer", torch.zeros_like(weights))
                trend.lerp_(weights.grad, 1 - momentum)
                update = _orthogonalised(weights.grad.lerp(trend, momentum), group)
                weights.mul_(1 - rate * group["weight_decay"])
                weights.add_(update, alpha=-0.2 * rate * max(weights.shape) ** 0.5)


def _orthogonalised(matrix: Tensor, group: dict[str, Any]) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T, group).T
    linear, cubic, quintic = group["ns_coefficients"]
    matrix = matrix / matrix.norm().clamp(min=group["eps"])
    for _ in range(group["ns_steps"]):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
