"""The optimisers, and the moving average of the weights."""

import copy
from collections import defaultdict
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from changen.common.devices import pick_precision
from changen.training.settings import LoopSettings

MOMENTUM, NEWTON_SCHULZ_STEPS, QUINTIC = 0.95, 5, (3.4445, -4.775, 2.0315)


class Combined(Optimizer):
    """Several optimisers as one, because a gradient scaler serves one optimiser a step."""

    def __init__(self, *parts: Optimizer) -> None:
        super().__init__([group for part in parts for group in part.param_groups], {})
        self.parts = parts
        for part in parts:
            part.state = self.state

    def step(self, closure: Any = None) -> Any:
        for part in self.parts:
            part.step()


def build_optimizer(
    model: nn.Module,
    hidden_matrices: list[nn.Parameter],
    rate_factors: dict[nn.Parameter, float],
    settings: LoopSettings,
) -> Optimizer:
    """AdamW; or Muon for the hidden matrices, with AdamW for the rest."""
    rate, decay = settings.learning_rate, settings.weight_decay
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]

    def groups(parameters: list[nn.Parameter]) -> list[dict[str, Any]]:
        by_factor = defaultdict(list)
        for parameter in parameters:
            by_factor[rate_factors.get(parameter, 1.0)].append(parameter)
        return [{"params": some, "rate_factor": factor} for factor, some in by_factor.items()]

    if settings.optimizer == "adamw":
        fused = trained[0].device.type == "cpu" or None  # a CPU's default is a slow loop
        return torch.optim.AdamW(groups(trained), rate, weight_decay=decay, fused=fused)
    hidden = set(hidden_matrices)
    rest = [parameter for parameter in trained if parameter not in hidden]
    has_bf16 = pick_precision("auto", trained[0].device) == "bf16"
    muon: Any = partial(SinglePrecisionMuon, has_bf16=has_bf16)
    if has_bf16 and all(matrix.ndim == 2 for matrix in hidden_matrices):
        muon = partial(torch.optim.Muon, adjust_lr_fn="match_rms_adamw")
    return Combined(
        muon(groups(hidden_matrices), rate, weight_decay=decay),
        torch.optim.AdamW(groups(rest), rate, betas=(0.9, 0.99), weight_decay=0.0),
    )


class MovingAverage:
    """A copy of the model whose weights trail the trained ones."""

    def __init__(self, model: nn.Module, decay: float) -> None:
        self.model = copy.deepcopy(model).requires_grad_(False).eval()
        self.decay = decay

    @torch.no_grad()
    def update(self, model: nn.Module, step: int) -> None:
        # Without the warm-up, a short run would sample from nearly random weights.
        decay = min(self.decay, step / (step + 9))
        pairs = zip(self.model.parameters(), model.parameters(), strict=True)
        averages, weights = zip(*(pair for pair in pairs if pair[1].requires_grad), strict=True)
        torch._foreach_lerp_(averages, weights, 1 - decay)
        for average, module in zip(self.model.modules(), model.modules(), strict=True):
            if module.training:  # a frozen part's statistics stay as they are
                for kept, current in zip(
                    average.buffers(False), module.buffers(False), strict=True
                ):
                    kept.copy_(current)


class SinglePrecisionMuon(torch.optim.Optimizer):
    """Muon (Jordan et al.). PyTorch's own refuses convolutions, and emulates bf16 slowly.

    The state and defaults are those of `torch.optim.Muon`, with its `match_rms_adamw` rate.

    A convolution's kernel counts as a matrix with a row for each output. With `has_bf16`, the
    plain matrices beside such kernels are orthogonalised in bf16, as PyTorch's own would do.
    """

    def __init__(self, params: Any, lr: float, weight_decay: float, has_bf16: bool = False) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})
        self._has_bf16 = has_bf16

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            rate = group["lr"]
            for weights in (one for one in group["params"] if one.grad is not None):
                trend = self.state[weights].setdefault("momentum_buffer", torch.zeros_like(weights))
                trend.lerp_(weights.grad, 1 - MOMENTUM)
                update = weights.grad.lerp(trend, MOMENTUM).flatten(1)
                is_halved = self._has_bf16 and weights.ndim == 2
                update = _orthogonalised(update.bfloat16() if is_halved else update)
                weights.mul_(1 - rate * group["weight_decay"])
                weights.add_(
                    update.view(weights.shape), alpha=-0.2 * rate * max(update.shape) ** 0.5
                )


def _orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    linear, cubic, quintic = QUINTIC
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(NEWTON_SCHULZ_STEPS):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
