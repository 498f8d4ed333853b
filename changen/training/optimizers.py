"""The optimiser and the moving average of the weights."""

import copy
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from changen.training.settings import LoopSettings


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
    model: nn.Module, hidden_matrices: list[nn.Parameter], settings: LoopSettings
) -> Optimizer:
    """AdamW; or Muon for the hidden matrices, with AdamW for the rest."""
    rate, decay = settings.learning_rate, settings.weight_decay
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if settings.optimizer == "adamw":
        return torch.optim.AdamW(trained, rate, weight_decay=decay)
    hidden = set(hidden_matrices)
    rest = [parameter for parameter in trained if parameter not in hidden]
    return Combined(
        torch.optim.Muon(hidden_matrices, rate, weight_decay=decay, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(rest, rate, betas=(0.9, 0.99), weight_decay=0.0),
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
        torch._foreach_lerp_(list(self.model.parameters()), list(model.parameters()), 1 - decay)
        for average, current in zip(self.model.buffers(), model.buffers(), strict=True):
            average.copy_(current)
